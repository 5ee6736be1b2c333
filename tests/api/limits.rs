//! Each size limit: at it, just past it and far past it.

use crate::kit::*;

/// An allowed check whose head is exactly `bytes` long.
pub fn head_of(bytes: usize) -> Request {
    let padded = |padding: usize| api().bearer(DEPLOY_KEY).header("X-Padding", "p".repeat(padding));
    padded(bytes - padded(0).to_bytes().len())
}

#[test]
fn request_head_is_bounded() {
    for (configured, max) in [("", 1 << 20), ("2 KiB", 2048)] {
        let gatepost = registry().env("GATEPOST_LIMITS__REQUEST_HEAD_BYTES", configured).serve();
        for bytes in [max + 1, max * 8] {
            gatepost
                .send(&head_of(bytes))
                .denied("request.too_large")
                .naming_limit("request_head_bytes", max);
        }
        gatepost.allows(head_of(max));
    }
}

#[test]
fn header_lines_are_bounded() {
    let gatepost = registry().serve();
    // `Host`, the original URL and method, and the key make four.
    let lines = |count: usize| {
        numbered("X-", count - 4).iter().fold(api().bearer(DEPLOY_KEY), |r, n| r.header(n, "1"))
    };
    for count in [257, 20_000] {
        gatepost.send(&lines(count)).denied("request.too_large").naming_limit("request_headers", 256);
    }
    gatepost.allows(lines(256));
}

#[test]
fn long_original_url_is_checked_like_any_other() {
    let gatepost = registry().serve();
    let path = format!("/api/{}", "a/".repeat(100_000));
    gatepost.allows(get(&path).bearer(DEPLOY_KEY));
    gatepost.refuses(get(&format!("{path}..")).bearer(DEPLOY_KEY), "ambiguous_path");
    gatepost.send(&Request::get(&format!("/ext-authz{path}")).bearer(DEPLOY_KEY)).denied("request.too_large");
}

#[test]
fn bearer_is_bounded() {
    let key = "k".repeat(32 << 10);
    let gatepost = registry().env("REGISTRY_API_TOKEN", &key).serve();
    gatepost.allows(api().bearer(&key));
    for token in [format!("{key}k"), key.repeat(20)] {
        gatepost
            .refuses(api().bearer(token), "credential_too_large")
            .naming_limit("credential_bytes", 32 << 10);
    }
}

#[test]
fn cookie_is_bounded_but_other_cookies_do_not_count() {
    let session = cookie(json!({"username": "alice"}));
    let limited = |max: usize| registry().env("GATEPOST_LIMITS__CREDENTIAL_BYTES", max.to_string()).serve();
    let request =
        api().header("Cookie", format!("other={}; mcp_gateway_session={session}", "o".repeat(5000)));
    limited(session.len()).allows(request.clone()).user("alice");
    let gatepost = limited(session.len() - 1);
    let answer = gatepost.send(&request).naming_limit("credential_bytes", session.len() - 1);
    assert_eq!(answer.status, 401);
    gatepost.allows(request.bearer(DEPLOY_KEY)).user("deploy");
}

#[test]
fn cookie_inflates_only_up_to_its_limit() {
    let gatepost = registry().serve();
    let payload = |padding: usize| json!({"username": "alice", "id_token": "t".repeat(padding)});
    let inflating_to = |bytes: usize| api().cookie(cookie(payload(bytes - payload(0).to_string().len())));
    gatepost.allows(inflating_to(256 << 10)).user("alice");
    for bytes in [(256 << 10) + 1, 2 << 20] {
        let answer = gatepost.send(&inflating_to(bytes)).naming_limit("cookie_inflated_bytes", 256 << 10);
        assert_eq!(answer.status, 401);
    }
}

fn entra_groups(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{number:08x}-5d2e-4b71-9c38-0a6f4e1d7b25")).collect()
}

#[test]
fn groups_are_sent_whole_or_not_at_all() {
    let gatepost = registry().serve();
    let member_of = |count| api().bearer(self_signed(json!({"groups": entra_groups(count)})));
    let groups = entra_groups(300);
    gatepost
        .allows(member_of(300))
        .with("X-Groups", &groups.join(" "))
        .with("X-Podium-User-Groups", &groups.join(","));
    for count in [400, 600] {
        gatepost.refuses(member_of(count), "answer_too_large").naming_limit("answer_header_bytes", 28 << 10);
    }
    let filtered = registry().env("GATEPOST_UPSTREAM_GROUPS", "00000001-*").serve();
    filtered.allows(member_of(600)).with("X-Groups", &groups[1]);
}

#[test]
fn largest_allow_fills_the_answer_limit_and_internal_tokens_count_towards_it() {
    let gatepost = registry().env("GATEPOST_LIMITS__ANSWER_HEADER_BYTES", "1024").serve();
    let with_client = |bytes: usize| api().bearer(self_signed(json!({"client_id": "c".repeat(bytes)})));
    let sizes: Vec<_> = (1..1024).collect();
    let largest = sizes.partition_point(|&bytes| gatepost.send(&with_client(bytes)).status == 200);
    let answer = gatepost.allows(with_client(largest));
    let identity = answer.headers.iter().filter(|(name, _)| name.starts_with("x-"));
    assert_eq!(identity.map(|(name, value)| format!("{name}: {value}\r\n").len()).sum::<usize>(), 1024);
    gatepost.refuses(with_client(largest + 1), "answer_too_large");
    gatepost.refuses(with_client(largest).header("X-Registry-Api-Auth", "1"), "answer_too_large");
}

#[test]
fn provider_reply_is_bounded() {
    let idp = Idp::start();
    let request = api().bearer(idp.token(json!({})));
    let padded_to = |bytes: usize| {
        let mut body = idp.key.jwks().into_bytes();
        body.resize(bytes, b' ');
        idp.route(JWKS, move |_| Response { status: 200, headers: Vec::new(), body: body.clone() });
        registry_with(&idp, "").serve()
    };
    padded_to(1 << 20).allows(request.clone());
    let (answer, line) = padded_to((1 << 20) + 1).audited(request);
    answer.denied("auth.issuer_unavailable");
    assert_has(line["cause"].as_str().unwrap(), &["limits.provider_reply_bytes"]);
}

#[test]
fn token_cache_stays_within_its_bytes_and_answers_stay_right() {
    let gatepost = with_metrics(registry()).env("GATEPOST_LIMITS__TOKEN_CACHE_BYTES", "32KiB").serve();
    let callers = numbered("caller-", 60);
    let tokens: Vec<_> =
        callers.iter().map(|sub| self_signed(json!({"sub": sub, "groups": entra_groups(8)}))).collect();
    for (caller, token) in callers.iter().zip(&tokens).cycle().take(120) {
        gatepost.allows(api().bearer(token)).user(caller);
    }
    let bytes = metric(&gatepost, "gatepost_token_cache_bytes").unwrap();
    assert!(bytes > 0.0 && bytes <= 32_768.0, "{bytes}");
}

#[test]
fn limits_that_no_quick_test_reaches_have_their_defaults() {
    let shown = registry().run(&["check"]).success();
    for (limit, default) in [
        ("request_head_seconds", "10"),
        ("token_cache_bytes", "64MiB"),
        ("key_refetch_seconds", "10"),
        ("stale_keys_seconds", "3600"),
        ("stale_directory_seconds", "300"),
    ] {
        assert_has(&shown, &[&format!("limits.{limit} = \"{default}\"")]);
    }
}
