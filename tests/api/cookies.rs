//! The registry's session cookie.

use crate::kit::mint::{base64url, cookie_at, sign_cookie, with_cookie_signature};
use crate::kit::*;

fn alice() -> Value {
    json!({"username": "alice"})
}

#[test]
fn cookie_gives_its_user_with_scopes_from_groups_on_every_path() {
    let gatepost = registry().serve();
    let session = cookie(json!({"username": "alice", "groups": ["ops"], "email": "alice@corp.test"}));
    for request in [api(), get("/elsewhere"), Request::get("/validate")] {
        gatepost
            .allows(request.cookie(&session))
            .user("alice")
            .with("X-Auth-Method", "oauth2")
            .with("X-Client-Id", "")
            .with("X-Groups", "ops")
            .with("X-Scopes", "read restart")
            .with("X-Podium-User-Email", "alice@corp.test");
    }
}

#[test]
fn cookie_is_read_compressed_or_not() {
    let gatepost = registry().serve();
    let groups = numbered("department-", 30);
    let plain = cookie(alice());
    let packed = cookie(json!({"username": "alice", "groups": groups}));
    assert!(!plain.starts_with('.') && packed.starts_with('.'));
    gatepost.allows(api().cookie(plain)).with("X-Groups", "");
    gatepost.allows(api().cookie(packed)).with("X-Groups", &groups.join(" "));
}

#[test]
fn cookie_is_found_among_others_by_its_exact_name() {
    let gatepost = registry().serve();
    let session = cookie(alice());
    gatepost
        .allows(api().header("Cookie", format!("a=b;  mcp_gateway_session={session}; flag; é=ü")))
        .user("alice");
    gatepost.allows(api().header("Cookie", "a=b").cookie(&session)).user("alice");
    for name in ["x_mcp_gateway_session", "mcp_gateway_session2", "a=mcp_gateway_session"] {
        gatepost.refuses(api().header("Cookie", format!("{name}={session}")), "no_credential");
    }
}

#[test]
fn cookie_lasts_eight_hours_and_never_comes_from_the_future() {
    let gatepost = registry().serve();
    let aged = |seconds: i64| api().cookie(cookie_at(SECRET_KEY, &alice(), now() - seconds));
    gatepost.allows(aged(8 * 3600 - 60)).user("alice");
    gatepost.refuses(aged(8 * 3600 + 60), "bad_cookie");
    gatepost.refuses(aged(-120), "bad_cookie");
}

#[test]
fn cookie_name_and_age_follow_the_registrys_variables() {
    let gatepost =
        registry().envs(&[("SESSION_COOKIE_NAME", "sid"), ("SESSION_MAX_AGE_SECONDS", "600")]).serve();
    let aged = |seconds| format!("sid={}", cookie_at(SECRET_KEY, &alice(), now() - seconds));
    gatepost.allows(api().header("Cookie", aged(540))).user("alice");
    gatepost.refuses(api().header("Cookie", aged(660)), "bad_cookie");
    gatepost.refuses(api().cookie(cookie(alice())), "no_credential");
}

#[test]
fn cached_cookie_still_expires() {
    let gatepost = registry().env("SESSION_MAX_AGE_SECONDS", "2").serve();
    let request = api().cookie(cookie(alice()));
    gatepost.allows(request.clone());
    wait_until("the cookie expires", || gatepost.send(&request).status != 200);
    gatepost.refuses(request, "bad_cookie");
}

#[test]
fn forged_or_broken_cookie_is_no_credential() {
    let gatepost = registry().serve();
    let good = cookie(alice());
    gatepost.allows(api().cookie(&good));
    let (_, time_and_signature) = good.split_once('.').unwrap();
    let nine_byte_time = base64url([&[1][..], &now().to_be_bytes()].concat());
    for bad in [
        with_cookie_signature(SECRET_KEY, &format!("{}.{nine_byte_time}", base64url(alice().to_string()))),
        sign_cookie(SECRET_KEY, &base64url(r#"{"username":"alice","username":"root"}"#), now()),
        tampered(&good),
        cookie_at(OTHER_SECRET, &alice(), now()),
        format!("{}.{time_and_signature}", base64url(r#"{"username":"root"}"#)),
        good[..good.len() - 4].into(),
        good.rsplit_once('.').unwrap().0.into(),
        "...".into(),
        "é.ü.ß".into(),
        sign_cookie(SECRET_KEY, "not*base64", now()),
        sign_cookie(SECRET_KEY, &base64url("not json"), now()),
        sign_cookie(SECRET_KEY, &format!(".{}", base64url("not zlib")), now()),
        sign_cookie(SECRET_KEY, &base64url("[".repeat(10_000)), now()),
        cookie_at(SECRET_KEY, &alice(), i64::MAX),
        cookie_at(SECRET_KEY, &alice(), -1),
    ] {
        gatepost.refuses(api().cookie(bad), "bad_cookie");
    }
}

#[test]
fn cookie_needs_a_username() {
    let gatepost = registry().serve();
    gatepost.allows(api().cookie(cookie(json!({"username": "7", "groups": null, "email": null})))).user("7");
    for payload in [
        json!({}),
        json!({"username": ""}),
        json!({"username": " "}),
        json!({"username": 7}),
        json!(["alice"]),
        json!("alice"),
    ] {
        gatepost.refuses(api().cookie(cookie(payload)), "bad_cookie");
    }
}

#[test]
fn previous_secret_key_verifies_only_while_it_is_set() {
    let rotated = registry().env("SECRET_KEY", OTHER_SECRET);
    let old = cookie(alice());
    let new = cookie_at(OTHER_SECRET, &alice(), now());
    let during = rotated.clone().env("PREVIOUS_SECRET_KEY", SECRET_KEY).serve();
    during.allows(api().cookie(&old)).user("alice");
    during.allows(api().cookie(&new)).user("alice");
    during.allows(api().bearer(self_signed(json!({})))).user("sam");
    let after = rotated.serve();
    after.allows(api().cookie(new)).user("alice");
    after.refuses(api().cookie(old), "bad_cookie");
    after.refuses(api().bearer(self_signed(json!({}))), "bad_signature");
}

#[test]
fn without_a_secret_key_no_default_one_verifies() {
    let gatepost = registry().without_env("SECRET_KEY").serve();
    gatepost.allows(api().bearer(DEPLOY_KEY));
    for guess in ["", "development-secret-key", SECRET_KEY] {
        gatepost.send(&api().cookie(cookie_at(guess, &alice(), now()))).denied("auth.missing_credentials");
        let token = mint::hs256(guess, &mint::self_signed_claims(json!({})));
        gatepost.send(&api().bearer(token)).denied("auth.untrusted_token");
    }
}

#[test]
fn cookie_is_no_bearer_even_once_it_is_cached() {
    let gatepost = registry().serve();
    let session = cookie(alice());
    gatepost.allows(api().cookie(&session)).user("alice");
    gatepost.refuses(api().bearer(&session), "unknown_token");
}

#[test]
fn inflating_stops_at_the_limit_before_it_meets_a_broken_end() {
    let gatepost = registry().env("GATEPOST_LIMITS__COOKIE_INFLATED_BYTES", "4KiB").serve();
    let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::default());
    std::io::Write::write_all(&mut zlib, &vec![b' '; 256 << 10]).unwrap();
    let mut packed = zlib.finish().unwrap();
    *packed.last_mut().unwrap() ^= 1;
    let session = sign_cookie(SECRET_KEY, &format!(".{}", base64url(packed)), now());
    gatepost.refuses(api().cookie(session), "bad_cookie").naming_limit("cookie_inflated_bytes", 4096);
}
