//! Callers whom an SSO in front has already authenticated.

use crate::kit::*;

const PROXY_SECRET: &str = "X-Podium-Proxy-Secret";
const SUBJECT: &str = "X-Podium-User-Sub";
const DITTO: &str = "x-ditto-pre-authenticated";

fn behind_sso(headers: &str) -> Setup {
    registry().envs(&[
        ("GATEPOST_PRE_AUTHENTICATED__HEADERS", headers),
        ("PODIUM_TRUSTED_PROXY_SECRET", OTHER_SECRET),
        ("GATEPOST_UPSTREAMS", "mcp-registry,podium,ditto"),
    ])
}

fn vouched(header: &str, value: &str) -> Request {
    api().header(PROXY_SECRET, OTHER_SECRET).header(header, value)
}

#[test]
fn podium_headers_become_the_identity() {
    let request = vouched(SUBJECT, "ann")
        .header("X-Podium-User-Email", "ann@corp.test")
        .header("X-Podium-User-Groups", "ops, ,ci")
        .header("X-Podium-User-Org", "acme");
    behind_sso("podium")
        .serve()
        .allows(request)
        .user("ann")
        .with("X-Auth-Method", "pre-authenticated")
        .with("X-Client-Id", "")
        .with("X-Scopes", "read restart publish")
        .with(SUBJECT, "ann")
        .with("X-Podium-User-Email", "ann@corp.test")
        .with("X-Podium-User-Groups", "ops,ci")
        .with("X-Podium-User-Org", "acme")
        .with(DITTO, "sso:ann");
}

#[test]
fn only_the_chosen_headers_are_believed_and_none_by_default() {
    let of_podium = vouched(SUBJECT, "ann");
    let of_ditto = vouched(DITTO, "nginx:ann");
    let off = behind_sso("").serve();
    off.refuses(of_podium.clone(), "no_credential");
    off.refuses(of_ditto.clone(), "no_credential");
    behind_sso("podium").serve().refuses(of_ditto, "no_credential");
    behind_sso("ditto").serve().refuses(of_podium, "no_credential");
}

#[test]
fn identity_headers_need_the_exact_proxy_secret() {
    for (headers, header, value) in [("podium", SUBJECT, "ann"), ("ditto", DITTO, "nginx:ann")] {
        let gatepost = behind_sso(headers).serve();
        gatepost.allows(vouched(header, value)).with(SUBJECT, value);
        let claimed = api().header(header, value);
        gatepost.refuses(claimed.clone(), "wrong_proxy_secret");
        for secret in ["", &OTHER_SECRET[1..], &format!("{OTHER_SECRET}0")] {
            gatepost.refuses(claimed.clone().header(PROXY_SECRET, secret), "wrong_proxy_secret");
        }
        gatepost.refuses(vouched(header, ""), "no_credential");
        gatepost.refuses(vouched(header, value).header(header, value), "repeated_header");
    }
}

#[test]
fn pre_authentication_comes_last_and_rescues_no_refused_token() {
    let gatepost = behind_sso("podium").serve();
    gatepost.allows(vouched(SUBJECT, "ann").bearer(DEPLOY_KEY)).user("deploy");
    gatepost.allows(vouched(SUBJECT, "ann").cookie("stale")).user("ann");
    gatepost.refuses(vouched(SUBJECT, "ann").bearer(self_signed(json!({"exp": 1}))), "expired");
}

#[test]
fn sso_subject_is_prefixed_beside_an_issuer() {
    let idp = Idp::start();
    let gatepost = behind_sso("podium").config(idp.table("corp")).serve();
    gatepost.allows(vouched(SUBJECT, "u-1")).with(SUBJECT, "sso:u-1");
    gatepost.allows(api().bearer(idp.token(json!({})))).with(SUBJECT, "u-1");
    gatepost.refuses(api().bearer(idp.token(json!({"sub": "sso:u-1"}))), "reserved_subject");
    behind_sso("podium").serve().refuses(vouched(SUBJECT, "key:deploy"), "reserved_subject");
}

#[test]
fn ditto_subjects_pass_whole_but_not_under_our_prefixes() {
    let idp = Idp::start();
    let gatepost = behind_sso("ditto").config(idp.table("corp")).serve();
    let answer = gatepost.allows(vouched(DITTO, "nginx:ann, nginx:team/red,,"));
    answer.with(DITTO, "nginx:ann,nginx:team/red").with(SUBJECT, "nginx:ann");
    for taken in ["corp:u-1", "key:deploy", "session:ann", "nginx:ann,self-signed:sam"] {
        gatepost.refuses(vouched(DITTO, taken), "reserved_subject");
    }
    for shapeless in ["ann", ":ann", "nginx:"] {
        gatepost.send(&vouched(DITTO, shapeless)).denied("auth.untrusted_token");
    }
    gatepost.refuses(api().bearer(idp.token(json!({"sub": "nginx:ann"}))), "reserved_subject");
}

#[test]
fn without_a_secret_even_loopback_needs_the_flag_and_many_tenants_have_no_way_out() {
    let no_secret = behind_sso("podium").without_env("PODIUM_TRUSTED_PROXY_SECRET");
    no_secret.run(&["serve"]).fails_with(&["config.trusted_headers_public_bind", "--allow-public-bind"]);
    let excused = no_secret.flags(&["--allow-public-bind"]);
    excused.serve().allows(api().header(SUBJECT, "ann")).user("ann");
    let many_tenants = excused.env("PODIUM_MULTI_TENANT", "true");
    many_tenants.run(&["serve"]).fails_with(&["config.trusted_headers_multitenant_no_secret"]);
    many_tenants.env("PODIUM_TRUSTED_PROXY_SECRET", OTHER_SECRET).serve().allows(vouched(SUBJECT, "ann"));
}

#[test]
fn same_subject_has_only_what_this_request_says() {
    let gatepost = behind_sso("podium").serve();
    for header in ["X-Podium-User-Groups", "X-Podium-User-Email", "X-Podium-User-Org"] {
        gatepost.allows(vouched(SUBJECT, "ann").header(header, "a@corp.test")).with(header, "a@corp.test");
        gatepost.allows(vouched(SUBJECT, "ann")).with(header, "");
    }
}

#[test]
fn identity_header_is_bounded_utf8() {
    let gatepost = behind_sso("podium").env("GATEPOST_LIMITS__CREDENTIAL_BYTES", "100").serve();
    gatepost.allows(vouched(SUBJECT, &"a".repeat(100)));
    let too_long = vouched(SUBJECT, &"a".repeat(101));
    gatepost.refuses(too_long, "credential_too_large").naming_limit("credential_bytes", 100);
    let accented = vouched(SUBJECT, "zoë");
    gatepost.address.connect().write(in_latin1(&accented)).read().denied("auth.untrusted_token");
    gatepost.allows(accented).user("zo%C3%AB");
}
