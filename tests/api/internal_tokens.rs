//! The two tokens that newer registries want beside the headers.

use crate::kit::*;

const FOR_REGISTRY: &str = "X-Internal-Token-Registry";
const FOR_PROXY: &str = "X-Internal-Token";
const MARKER: &str = "X-Validate-Source-Secret";

fn setup() -> Setup {
    let scopes = "group_mappings: {ops: [read]}\nread: [{server: '*', methods: [initialize]}]";
    registry().scopes(scopes).env("AUTH_SERVER_NGINX_MARKER_SECRET", OTHER_SECRET)
}

fn to_mcp_server() -> Request {
    let token = self_signed(json!({"groups": ["ops"]}));
    get("/peer/clock/mcp").bearer(token).header("X-Resolved-Upstream", "http://clock:8000/")
}

/// The claims of the token in `header`, which `SECRET_KEY` must have signed.
#[track_caller]
fn minted(answer: &Response, header: &str) -> Value {
    let token = answer.header(header).unwrap_or_else(|| panic!("no {header} in {answer:?}"));
    let (signed, signature) = token.rsplit_once('.').expect("a JWT");
    assert_eq!(signature, mint::base64url(mint::hmac_sha256(SECRET_KEY, signed.as_bytes())));
    claims_of(token)
}

fn life(claims: &Value) -> i64 {
    claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap()
}

#[test]
fn registry_token_is_minted_when_the_proxy_asks() {
    let gatepost = setup().env("PREVIOUS_SECRET_KEY", LEGACY_TOKEN).serve();
    let asking = || api().header("X-Registry-Api-Auth", "1");
    let claims = minted(&gatepost.allows(asking().bearer(DEPLOY_KEY)).without(FOR_PROXY), FOR_REGISTRY);
    let expected = json!({
        "iss": "mcp-auth-server", "aud": "mcp-registry-ui", "token_use": "mcp-registry-ui", "sub": "deploy",
        "scopes": [], "groups": ["ci"], "session_id": "", "auth_method": "network-trusted", "client_id": "deploy",
    });
    assert_members(&claims, expected);
    assert!(life(&claims) == 30 && (claims["iat"].as_i64().unwrap() - now()).abs() < 10, "{claims}");
    let for_user = gatepost.allows(asking().bearer(self_signed(json!({}))));
    assert_members(&minted(&for_user, FOR_REGISTRY), json!({"sub": "sam", "auth_method": "oauth2"}));

    gatepost.allows(api().bearer(DEPLOY_KEY)).without(FOR_REGISTRY);
    gatepost.allows(api().bearer(DEPLOY_KEY).header("X-Registry-Api-Auth", "")).without(FOR_REGISTRY);
    gatepost.refuses(asking(), "no_credential").without(FOR_REGISTRY);
}

#[test]
fn registry_token_carries_a_remote_sessions_id() {
    let server = Mock::start();
    let id = "5e".repeat(32);
    server.route_json("/validate", json!({"valid": true, "username": "alice", "groups": [], "scopes": []}));
    let gatepost = setup().env("GATEPOST_SESSION__REMOTE_URL", format!("{}/validate", server.url)).serve();
    let answer = gatepost.allows(api().cookie(cookie(json!(id))).header("X-Registry-Api-Auth", "1"));
    assert_members(&minted(&answer, FOR_REGISTRY), json!({"sub": "alice", "session_id": id}));
}

#[test]
fn proxy_token_needs_the_marker_secret() {
    let gatepost = setup().env("INTERNAL_TOKEN_TTL_SECONDS", "90").serve();
    let claims = minted(&gatepost.allows(to_mcp_server().header(MARKER, OTHER_SECRET)), FOR_PROXY);
    let expected = json!({
        "iss": "mcp-auth-server", "aud": "mcp-proxy", "token_use": "mcp-proxy", "sub": "sam", "scopes": ["read"],
        "server": "peer", "upstream_url": "http://clock:8000/",
    });
    assert_members(&claims, expected);
    assert_eq!(life(&claims), 90);
    gatepost.allows(to_mcp_server()).without(FOR_PROXY);
    gatepost.allows(to_mcp_server().header(MARKER, &OTHER_SECRET[1..])).without(FOR_PROXY);
    gatepost.allows(api().bearer(DEPLOY_KEY).header(MARKER, OTHER_SECRET)).without(FOR_PROXY);
}

#[test]
fn withdrawn_marker_secret_mints_nothing_even_under_the_danger_setting() {
    let gatepost = setup()
        .without_env("AUTH_SERVER_NGINX_MARKER_SECRET")
        .env("AUTH_SERVER_NGINX_MARKER_SECRET_FILE", "marker")
        .env("GATEPOST_INTERNAL_TOKENS__DANGER_MINT_WITHOUT_MARKER", "true")
        .file("marker", OTHER_SECRET)
        .serve();
    for withdrawal in Withdrawal::ALL {
        minted(&gatepost.allows(to_mcp_server().header(MARKER, OTHER_SECRET)), FOR_PROXY);
        withdrawal.apply(&gatepost, "marker");
        gatepost.allows(to_mcp_server().header(MARKER, OTHER_SECRET)).without(FOR_PROXY);
        gatepost.allows(to_mcp_server()).without(FOR_PROXY);
        gatepost.reload_after(|| gatepost.setup.write("marker", OTHER_SECRET));
    }
}

#[test]
fn with_no_marker_secret_only_the_danger_setting_mints() {
    let no_marker = setup().without_env("AUTH_SERVER_NGINX_MARKER_SECRET");
    no_marker.serve().allows(to_mcp_server().header(MARKER, "")).without(FOR_PROXY);
    let gatepost = no_marker.env("GATEPOST_INTERNAL_TOKENS__DANGER_MINT_WITHOUT_MARKER", "true").serve();
    assert_eq!(minted(&gatepost.allows(to_mcp_server()), FOR_PROXY)["sub"], "sam");
}

#[test]
fn nothing_is_minted_for_nobody_or_outside_validate() {
    let gatepost = with_grpc(setup().config("routes = [{ access = 'optional' }]")).serve();
    let asking = Request::get("/api/servers")
        .header("X-Registry-Api-Auth", "1")
        .header("X-Resolved-Upstream", "http://clock:8000/")
        .header(MARKER, OTHER_SECRET);
    for protocol in Protocol::ALL {
        for (request, is_known) in [(asking.clone(), false), (asking.clone().bearer(DEPLOY_KEY), true)] {
            let is_minted = protocol
                .check(&gatepost, request)
                .allowed()
                .header(FOR_REGISTRY)
                .is_some_and(|t| !t.is_empty());
            assert_eq!(is_minted, is_known && protocol == Protocol::Validate);
        }
    }
}

#[test]
fn internal_token_is_not_a_credential() {
    let gatepost = setup().serve();
    let answer =
        gatepost.allows(to_mcp_server().header(MARKER, OTHER_SECRET).header("X-Registry-Api-Auth", "1"));
    for header in [FOR_REGISTRY, FOR_PROXY] {
        gatepost.send(&api().bearer(answer.header(header).unwrap())).denied("auth.untrusted_token");
    }
}
