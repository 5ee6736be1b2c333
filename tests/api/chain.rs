//! The order of the credentials, and where the bearer is read from.

use crate::kit::*;

#[test]
fn valid_cookie_wins_over_any_bearer() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let session = cookie(json!({"username": "alice"}));
    let provider_token = idp.token(json!({}));
    let own_token = self_signed(json!({}));
    for bearer in [FEDERATION_TOKEN, LEGACY_TOKEN, DEPLOY_KEY, &provider_token, &own_token, "rubbish"] {
        gatepost.allows(get("/api/peers/1").cookie(&session).bearer(bearer)).user("alice");
    }
}

#[test]
fn bad_cookie_falls_through_to_every_bearer() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    let expired = mint::cookie_at(SECRET_KEY, &json!({"username": "alice"}), now() - 86_400);
    for session in [&expired, "rubbish", ""] {
        for (bearer, user) in [
            (FEDERATION_TOKEN, "federation-peer"),
            (LEGACY_TOKEN, "network-user"),
            (DEPLOY_KEY, "deploy"),
            (&idp.token(json!({})), "u-1"),
            (&self_signed(json!({})), "sam"),
        ] {
            gatepost.allows(get("/api/peers/1").cookie(session).bearer(bearer)).user(user);
        }
        gatepost.refuses(api().cookie(session).bearer("rubbish"), "unknown_token");
    }
}

#[test]
fn federation_token_counts_only_on_federation_paths() {
    let gatepost = registry().serve();
    for path in ["/api/federation/servers", "/api/peers", "/api/peers/", "/api/peers/1?full=1"] {
        gatepost
            .allows(get(path).bearer(FEDERATION_TOKEN))
            .user("federation-peer")
            .with("X-Client-Id", "federation-static")
            .with("X-Auth-Method", "federation-static")
            .with("X-Scopes", "federation/read federation/peers")
            .with("X-Groups", "");
    }
    for path in ["/api/peersX", "/api/servers", "/api/servers?next=/api/peers/", "/x/api/peers/", "/"] {
        gatepost.refuses(get(path).bearer(FEDERATION_TOKEN), "unknown_token");
    }
    gatepost.refuses(Request::get("/validate").bearer(FEDERATION_TOKEN), "unknown_token");
}

#[test]
fn federation_token_needs_its_switch() {
    let gatepost = registry().without_env("FEDERATION_STATIC_TOKEN_AUTH_ENABLED").serve();
    gatepost.refuses(get("/api/peers").bearer(FEDERATION_TOKEN), "unknown_token");
    gatepost.allows(get("/api/peers").bearer(DEPLOY_KEY));
}

#[test]
fn federation_token_is_tried_before_static_keys() {
    let gatepost = registry().env("FEDERATION_STATIC_TOKEN", LEGACY_TOKEN).serve();
    gatepost.allows(get("/api/peers").bearer(LEGACY_TOKEN)).user("federation-peer");
    gatepost.allows(api().bearer(LEGACY_TOKEN)).user("network-user");
}

#[test]
fn static_key_is_tried_before_reading_it_as_a_jwt() {
    let token = self_signed(json!({}));
    let gatepost = registry().env("REGISTRY_API_KEYS", named_key("deploy", &token)).serve();
    gatepost.allows(api().bearer(&token)).user("deploy");
    gatepost.allows(get("/elsewhere").bearer(&token)).user("sam");
}

#[test]
fn x_authorization_replaces_authorization_unless_it_is_empty() {
    let gatepost = registry().serve();
    let beside_a_key = |value: &str| api().header("X-Authorization", value).bearer(DEPLOY_KEY);
    gatepost.allows(beside_a_key(&format!("Bearer {LEGACY_TOKEN}"))).user("network-user");
    gatepost.allows(beside_a_key("")).user("deploy");
    gatepost.refuses(beside_a_key("Bearer rubbish"), "unknown_token");
    gatepost.refuses(beside_a_key("Basic YTpi"), "no_credential");
}

#[test]
fn token_header_replaces_both_usual_headers() {
    let gatepost = registry().env("PODIUM_OAUTH_TOKEN_HEADER", "X-Gateway-Token").serve();
    let bearer = format!("Bearer {DEPLOY_KEY}");
    gatepost.allows(api().header("x-gateway-token", &bearer).bearer("for-the-upstream")).user("deploy");
    for header in ["Authorization", "X-Authorization"] {
        gatepost.refuses(api().header(header, &bearer), "no_credential");
    }
}

#[test]
fn scheme_is_bearer_in_any_case() {
    let gatepost = registry().serve();
    for scheme in ["Bearer ", "bearer ", "BEARER ", "Bearer   "] {
        gatepost.allows(api().header("Authorization", format!("{scheme}{DEPLOY_KEY}"))).user("deploy");
    }
    for scheme in ["", "Bearer", "Basic ", "Bearers ", "Beareé "] {
        gatepost.refuses(api().header("Authorization", format!("{scheme}{DEPLOY_KEY}")), "no_credential");
    }
    gatepost.refuses(api().header("Authorization", "Bearer "), "no_credential");
    gatepost.refuses(get(&format!("/api/servers?access_token={DEPLOY_KEY}")), "no_credential");
}

#[test]
fn repeated_token_header_is_refused() {
    let gatepost = registry().serve();
    for header in ["Authorization", "X-Authorization"] {
        let once = api().header(header, format!("Bearer {DEPLOY_KEY}"));
        gatepost.allows(once.clone());
        gatepost.refuses(once.header(header, format!("Bearer {DEPLOY_KEY}")), "repeated_header");
    }
}

#[test]
fn cached_cookie_is_no_bearer_and_cached_token_no_cookie() {
    let gatepost = registry().serve();
    let session = cookie(json!({"username": "alice"}));
    let token = self_signed(json!({}));
    gatepost.allows(api().cookie(&session));
    gatepost.allows(api().bearer(&token));
    gatepost.send(&api().bearer(session)).denied("auth.untrusted_token");
    gatepost.refuses(api().cookie(token), "bad_cookie");
}

#[test]
fn with_no_settings_nothing_passes() {
    let gatepost = Setup::new().serve();
    gatepost.refuses(api(), "no_credential");
    gatepost.refuses(api().bearer(LEGACY_TOKEN), "unknown_token");
}
