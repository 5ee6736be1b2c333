//! Credentials cross in both directions between gatepost and the real itsdangerous and PyJWT.

use serde_json::{Value, json};

use crate::peer::{python, python_text};
use crate::provider::PROVIDER;
use crate::proxy::{Kind, free_address};
use crate::site::{AUDIENCE, Site, all_credentials, forge, serve_for};
use crate::support::mint::{SECRET_KEY, now, self_signed_claims};
use crate::support::{Request, Setup};

const NGINX: Kind = Kind::Nginx("podium");
const OTHER_KEY: &str = "another-secret-key-of-the-tests-77aa88bb";

fn get() -> Request {
    Request::get("/api/servers")
}

#[test]
fn an_itsdangerous_cookie_counts_compressed_or_not() {
    let site = Site::start(NGINX, all_credentials());
    let many: Vec<_> = (0..40).map(|n| format!("registry-users-{n}")).collect();

    for (groups, compressed) in [(&many[..0], false), (&many[..], true)] {
        let cookie = |key| python_text("make_cookie", json!([key, {"username": "zoë", "groups": groups}]));
        let signed = cookie(SECRET_KEY);
        assert_eq!(signed.starts_with('.'), compressed);
        site.passes(get().cookie(signed)).has(&[("X-User", "zo%C3%AB"), ("X-Groups", &groups.join(" "))]);
        site.refuses(get().cookie(cookie(OTHER_KEY)), 401, "auth.missing_credentials");
    }
}

#[test]
fn a_pyjwt_token_counts_while_it_is_valid() {
    let site = Site::start(NGINX, all_credentials());
    let token = |key, changes| python_text("make_token", json!([key, self_signed_claims(changes)]));

    site.passes(get().bearer(token(SECRET_KEY, json!({})))).has(&[("X-User", "sam")]);
    site.refuses(get().bearer(token(OTHER_KEY, json!({}))), 401, "auth.untrusted_token");
    site.refuses(get().bearer(token(SECRET_KEY, json!({"exp": now() - 600}))), 401, "auth.token_expired");
}

#[test]
fn python_reads_what_gatepost_token_mints() {
    let setup = Setup::new().env("SECRET_KEY", SECRET_KEY);
    let mint = |flags: &[&str]| setup.run(&[&["token", "zoë", "--group", "ops"], flags].concat()).success();

    let session = python("read_cookie", json!([SECRET_KEY, mint(&["--cookie"])]));
    assert_holds(&session, json!({"username": "zoë", "groups": ["ops"], "auth_method": "oauth2"}));

    let claims = python("read_token", json!([SECRET_KEY, mint(&["--scope", "publish"]), "mcp-registry"]));
    assert_holds(
        &claims,
        json!({"sub": "zoë", "groups": ["ops"], "scope": "publish", "token_use": "access"}),
    );
}

for_every_proxy![pyjwt_verifies_the_assertion_by_the_published_keys];

fn pyjwt_verifies_the_assertion_by_the_published_keys(kind: Kind) {
    let check = free_address();
    let listen = free_address();
    let http = free_address();
    // Only the nginx template publishes the keys. Elsewhere they are read from gatepost itself.
    let (keys_at, prefix, key_type, algorithm) = match kind {
        Kind::Nginx(_) => (&listen, "/gatepost", "es256", "ES256"),
        Kind::EnvoyGrpc => (&http, "", "es256", "ES256"),
        _ => (&check, "", "ed25519", "EdDSA"),
    };
    let issuer = format!("http://{keys_at}{prefix}");
    let setup = all_credentials()
        .file("assertion.pem", Setup::new().run(&["keygen", "--assertion", key_type]).success())
        .config(format!("[assertion]\nkey_file = 'assertion.pem'\nissuer = '{issuer}'\naudience = 'podium'"))
        .env("GATEPOST_LISTEN", http.to_string());
    let site = Site::wire(kind, serve_for(kind, setup, &check), check.clone(), listen.clone());

    let received = site.passes(forge(get().bearer(PROVIDER.jwt("u-ada", AUDIENCE)), "-"));
    let assertion = received.header("X-Gatepost-Assertion").strip_prefix("Bearer ").expect("a bearer");
    let discovery = keys_at.send(&Request::get(&format!("{prefix}/.well-known/openid-configuration"))).json();

    let claims = python("read_assertion", json!([discovery, assertion, "podium", algorithm]));
    assert_holds(
        &claims,
        json!({"iss": issuer, "sub": "u-ada", "email": "ada@example.com", "org_id": "acme"}),
    );
}

#[track_caller]
pub fn assert_holds(object: &Value, members: Value) {
    for (name, value) in members.as_object().expect("an object") {
        assert_eq!(&object[name], value, "{name} in {object}");
    }
}
