//! How an issuer is reached: discovery, a key URL or file, and TLS.

use crate::kit::*;

fn token_of(idp: &Idp) -> Request {
    api().bearer(idp.token(json!({})))
}

#[test]
fn private_ca_is_trusted_only_through_that_issuers_ca_file() {
    let corp = Idp::start_tls();
    let partner = Idp::start_tls();
    let config = corp.table("corp") + "ca_file = 'corp.pem'\n" + &partner.table("partner");
    let setup = registry().config(config).file("corp.pem", partner.ca_pem.clone() + &corp.ca_pem);
    let gatepost = setup.serve();
    gatepost.allows(token_of(&corp));
    gatepost.refuses(token_of(&partner), "keys_unavailable");
    assert_eq!(partner.hits(DISCOVERY), 0);
}

#[test]
fn ca_file_of_another_authority_trusts_nothing() {
    let idp = Idp::start_tls();
    let gatepost =
        registry_with(&idp, "ca_file = 'ca.pem'").file("ca.pem", &Mock::start_tls().ca_pem).serve();
    gatepost.refuses(token_of(&idp), "keys_unavailable");
    gatepost.reload_after(|| gatepost.setup.write("ca.pem", &idp.ca_pem));
    gatepost.allows(token_of(&idp));
}

#[test]
fn withdrawn_ca_file_ends_the_keys_that_were_fetched_through_it() {
    let idp = Idp::start_tls();
    let gatepost = registry_with(&idp, "ca_file = 'ca.pem'").file("ca.pem", &idp.ca_pem).serve();
    let request = token_of(&idp);
    for withdrawal in Withdrawal::ALL {
        gatepost.allows(request.clone());
        withdrawal.apply(&gatepost, "ca.pem");
        gatepost.refuses(request.clone(), "keys_unavailable");
        gatepost.reload_after(|| gatepost.setup.write("ca.pem", &idp.ca_pem));
    }
}

#[test]
fn jwks_url_needs_no_discovery() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, &format!("jwks_url = '{}{JWKS}'", idp.url)).serve();
    gatepost.allows(token_of(&idp));
    assert_eq!((idp.hits(DISCOVERY), idp.hits(JWKS)), (0, 1));
}

#[test]
fn jwks_file_needs_no_network_and_is_watched() {
    let idp = Idp::start();
    let next = Key::new("ES256", "next");
    let gatepost = registry_with(&idp, "jwks_file = 'keys.json'").file("keys.json", idp.key.jwks()).serve();
    let old = token_of(&idp);
    let new = api().bearer(next.sign(idp.claims(json!({}))));
    gatepost.allows(old.clone());
    gatepost.refuses(new.clone(), "unknown_key");
    gatepost.reload_after(|| gatepost.setup.write("keys.json", next.jwks()));
    gatepost.allows(new);
    gatepost.refuses(old, "unknown_key");
    assert_eq!((idp.hits(DISCOVERY), idp.hits(JWKS)), (0, 0));
}

#[test]
fn discovery_url_may_differ_from_the_issuer() {
    let public = Idp::start();
    let internal = Idp::start();
    internal.route_json("/inside", merge(internal.discovery(), json!({"issuer": public.url})));
    let gatepost = registry_with(&public, &format!("discovery_url = '{}/inside'", internal.url)).serve();
    gatepost.allows(api().bearer(internal.token(json!({"iss": public.url}))));
    gatepost.refuses(token_of(&internal), "unknown_issuer");
    assert_eq!(public.hits(DISCOVERY), 0);
}

#[test]
fn final_slash_stays_in_iss_but_not_in_the_discovery_url() {
    let idp = Idp::start();
    let iss = format!("{}/", idp.url);
    idp.route_json(DISCOVERY, merge(idp.discovery(), json!({"issuer": iss})));
    let gatepost = registry().config(idp.table("corp").replace(&idp.url, &iss)).serve();
    gatepost.allows(api().bearer(idp.token(json!({"iss": iss}))));
    gatepost.refuses(token_of(&idp), "unknown_issuer");
}

#[test]
fn discovery_document_must_name_the_issuer_and_its_keys() {
    for changes in [json!({"issuer": "someone-else"}), json!({"issuer": null}), json!({"jwks_uri": null})] {
        let idp = Idp::start();
        idp.route_json(DISCOVERY, merge(idp.discovery(), changes));
        registry_with(&idp, "").serve().refuses(token_of(&idp), "keys_unavailable");
        assert_eq!(idp.hits(JWKS), 0);
    }
}

/// A URL of the mock that does not count as loopback, though a connection to it stays on this machine.
fn off_loopback(mock: &Mock) -> String {
    mock.url.replace("127.0.0.1", "0.0.0.0")
}

#[test]
fn discovered_plain_http_url_needs_allow_http() {
    let idp = Idp::start();
    idp.route_json(DISCOVERY, merge(idp.discovery(), json!({"jwks_uri": off_loopback(&idp) + JWKS})));
    registry_with(&idp, "").serve().refuses(token_of(&idp), "keys_unavailable");
    assert_eq!(idp.hits(JWKS), 0);
    registry_with(&idp, "allow_http = true").serve().allows(token_of(&idp));
}

#[test]
fn configured_plain_http_url_needs_loopback_or_allow_http() {
    let idp = Idp::start();
    for key in ["ISSUER", "DISCOVERY_URL", "JWKS_URL", "USERINFO_URL", "INTROSPECTION_URL"] {
        let variable = format!("GATEPOST_ISSUERS__CORP__{key}");
        let setup = |more| registry_with(&idp, more).env(&variable, off_loopback(&idp));
        setup("").run(&["check"]).fails_with(&["config.invalid_issuer_scheme", &variable]);
        setup("allow_http = true").run(&["check"]).success();
    }
}

#[test]
fn keycloak_url_may_be_plain_http_with_a_warning() {
    let idp = Idp::start();
    let setup = registry().envs(&[("AUTH_PROVIDER", "keycloak"), ("KEYCLOAK_CLIENT_ID", "web")]);
    let output = setup.env("KEYCLOAK_URL", off_loopback(&idp)).run(&["check"]);
    output.success();
    assert_has(&output.stderr, &["KEYCLOAK_URL", "plain http"]);
}

#[test]
fn podium_variables_make_an_issuer_that_is_always_https() {
    let idp = Idp::start_tls();
    let setup = registry().file("ca.pem", &idp.ca_pem).envs(&[
        ("PODIUM_OAUTH_ISSUER", &idp.url),
        ("PODIUM_OAUTH_AUDIENCE", AUDIENCE),
        ("PODIUM_OAUTH_SUBJECT_CLAIM", "oid"),
        ("PODIUM_OAUTH_GROUPS_CLAIM", "teams"),
        ("PODIUM_OAUTH_JWKS_CACHE_TTL_SECONDS", "600"),
        ("GATEPOST_ISSUERS__PODIUM__CA_FILE", "ca.pem"),
    ]);
    let gatepost = setup.serve();
    for iss in [idp.url.clone(), format!("{}/", idp.url)] {
        let answer =
            gatepost.allows(api().bearer(idp.token(json!({"iss": iss, "oid": "o-9", "teams": ["ops"]}))));
        answer.with("X-Podium-User-Sub", "o-9").with("X-Podium-User-Groups", "ops");
    }
    let no_audience = setup.clone().without_env("PODIUM_OAUTH_AUDIENCE").run(&["check"]);
    no_audience.fails_with(&["config.oidc_jwt_audience_unset", "PODIUM_OAUTH_AUDIENCE"]);
    let plain = setup.env("PODIUM_OAUTH_ISSUER", idp.url.replace("https", "http"));
    let output = plain.env("GATEPOST_ISSUERS__PODIUM__ALLOW_HTTP", "true").run(&["check"]);
    output.fails_with(&["config.invalid_issuer_scheme", "PODIUM_OAUTH_ISSUER"]);
}
