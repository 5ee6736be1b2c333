//! Reloads that take a credential away, or that cannot be applied whole.

use std::fs;

use crate::kit::mint::hs256;
use crate::kit::*;

const FILE: &str = "credential";
const CLOSED: &str = "routes = [{ path = '/closed', access = 'deny' }]\n";
const LAST_RELOAD: &str = "gatepost_last_reload_successful";

/// Replaces [`FILE`] with each of `withdrawals`, deletes it, and then puts it back. `config` is the settings file.
#[track_caller]
fn assert_withdrawable(setup: Setup, config: &str, content: &str, withdrawals: &[&str], request: Request) {
    let gatepost = with_metrics(setup).config(config).file(FILE, content).serve();
    let setup = &gatepost.setup;
    for withdrawal in withdrawals.iter().map(Some).chain([None]) {
        assert_ne!(gatepost.allows(request.clone()).header("X-User"), Some(""));
        gatepost.reload_after(|| match withdrawal {
            Some(text) => setup.write(FILE, text),
            None => fs::remove_file(setup.path(FILE)).unwrap(),
        });
        assert_eq!(gatepost.send(&request).status, 401, "{withdrawal:?}");
        assert_eq!(metric(&gatepost, LAST_RELOAD), Some(0.0));
        if withdrawal.is_none() {
            gatepost.reload_after(|| setup.write(CONFIG_FILE, format!("{CLOSED}{config}")));
            gatepost.refuses(get("/closed"), "route_denied");
            setup.run(&["check"]).fails_with(&["config.unreadable_file"]);
        }
        gatepost.reload_after(|| setup.write(FILE, content));
    }
    gatepost.allows(request);
    assert_eq!(metric(&gatepost, LAST_RELOAD), Some(1.0));
}

#[test]
fn withdrawn_secret_keys_stop_passing() {
    let request = api().bearer(hs256(OTHER_SECRET, &mint::self_signed_claims(json!({}))));
    let previous = registry().env("PREVIOUS_SECRET_KEY_FILE", FILE);
    assert_withdrawable(previous, "# none", OTHER_SECRET, &["", "revoked"], request.clone());
    let current = registry().without_env("SECRET_KEY").env("SECRET_KEY_FILE", FILE);
    assert_withdrawable(current, "# none", OTHER_SECRET, &["\n"], request);
}

#[test]
fn withdrawn_federation_token_stops_passing() {
    let setup = registry().without_env("FEDERATION_STATIC_TOKEN").env("FEDERATION_STATIC_TOKEN_FILE", FILE);
    assert_withdrawable(setup, "# none", FEDERATION_TOKEN, &[""], get("/api/peers").bearer(FEDERATION_TOKEN));
}

#[test]
fn withdrawn_jwks_file_verifies_nothing_and_does_not_give_way_to_discovery() {
    let idp = Idp::start();
    let config = format!("{}jwks_file = '{FILE}'", idp.table("corp"));
    let request = api().bearer(idp.token(json!({})));
    assert_withdrawable(registry(), &config, &idp.key.jwks(), &[r#"{"keys": []}"#, ""], request);
    assert_eq!(idp.hits(JWKS), 0);
}

#[test]
fn withdrawn_proxy_secret_turns_the_headers_off_even_where_none_is_needed() {
    let config = format!(
        "[pre_authenticated]\nheaders = 'podium'\nallow_public_bind = true\nproxy_secret_file = '{FILE}'"
    );
    let request = api().header("X-Podium-User-Sub", "ada").header("X-Podium-Proxy-Secret", OTHER_SECRET);
    assert_withdrawable(registry(), &config, OTHER_SECRET, &[""], request);
}

#[test]
fn reload_that_would_rename_subjects_by_default_is_refused() {
    let corp = Idp::start();
    let partner = Idp::start().table("partner");
    let gatepost = with_metrics(registry_with(&corp, "")).serve();
    let request = api().bearer(corp.token(json!({})));
    for (more, subject, is_applied) in [
        (partner.clone(), "u-1", false),
        (format!("{partner}primary = true"), "u-1", false),
        (format!("primary = true\n{partner}"), "u-1", true),
        (format!("primary = false\n{partner}"), "corp:u-1", true),
    ] {
        let log = gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, corp.table("corp") + &more));
        assert_eq!(log.contains("renames every subject"), !is_applied, "{log}");
        gatepost.allows(request.clone()).with("X-Podium-User-Sub", subject);
        assert_eq!(metric(&gatepost, LAST_RELOAD), Some(is_applied.into()));
    }
}

#[test]
fn removed_provider_is_withdrawn_and_the_other_keeps_its_subjects() {
    let (corp, partner, next) = (Idp::start(), Idp::start(), Idp::start());
    let of = |idp: &Idp| api().bearer(idp.token(json!({})));
    let sso =
        format!("[pre_authenticated]\nheaders = 'podium'\nproxy_secret = '{OTHER_SECRET}'\nprimary = true\n");
    let (unstated, primary) = (corp.table("corp"), corp.table("corp") + "primary = true\n");
    for (before, after, subject, advice) in [
        (unstated.clone(), unstated.clone(), "corp:u-1", "issuers.corp.primary = false to keep"),
        (unstated.clone(), format!("{unstated}{sso}"), "corp:u-1", "issuers.corp.primary = false to keep"),
        (
            primary.clone(),
            unstated.clone() + &next.table("next"),
            "u-1",
            "issuers.corp.primary = true to keep",
        ),
        (primary, unstated.clone() + &next.table("partner"), "u-1", "issuers.corp.primary = true to keep"),
    ] {
        let gatepost = with_metrics(registry()).config(before + &partner.table("partner")).serve();
        gatepost.allows(of(&partner));
        // A later reload is applied too, and renames nobody either.
        for rules in ["", CLOSED] {
            let log = gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, format!("{rules}{after}")));
            assert_has(&log, &[advice]);
            assert_eq!(gatepost.send(&of(&partner)).status, 401, "{after}");
            gatepost.allows(of(&corp)).with("X-Podium-User-Sub", subject);
            assert_eq!(metric(&gatepost, LAST_RELOAD), Some(0.0));
        }
        gatepost.refuses(get("/closed"), "route_denied");
    }
}

#[test]
fn adding_a_provider_does_not_keep_a_replaced_one() {
    let (old, new, partner) = (Idp::start(), Idp::start(), Idp::start());
    let gatepost = registry_with(&old, "").serve();
    gatepost
        .reload_after(|| gatepost.setup.write(CONFIG_FILE, new.table("corp") + &partner.table("partner")));
    assert_eq!(gatepost.send(&api().bearer(old.token(json!({})))).status, 401);
    gatepost.allows(api().bearer(new.token(json!({})))).with("X-Podium-User-Sub", "u-1");
}

/// Empties [`FILE`] together with the federation token's file. `request` gets `status` before and afterwards, and
/// a retryable 503 in between.
#[track_caller]
fn assert_fails_closed(setup: Setup, content: &str, request: Request, status: u16) {
    let setup =
        setup.without_env("FEDERATION_STATIC_TOKEN").env("FEDERATION_STATIC_TOKEN_FILE", "federation");
    let gatepost = with_metrics(setup).file("federation", FEDERATION_TOKEN).file(FILE, content).serve();
    let as_peer = get("/api/peers").bearer(FEDERATION_TOKEN);
    gatepost.allows(as_peer.clone());
    assert_eq!(gatepost.send(&request).status, status);

    gatepost.reload_after(|| gatepost.setup.write(FILE, ""));
    let answer = gatepost.send(&request);
    assert_eq!((answer.status, answer.header("Retry-After").is_some()), (503, true), "{answer:?}");
    assert_eq!(metric(&gatepost, LAST_RELOAD), Some(0.0));
    gatepost.setup.run(&["check"]).fails_with(&["the file is empty"]);

    gatepost.reload_after(|| gatepost.setup.write("federation", ""));
    let (answer, line) = gatepost.audited(as_peer);
    assert_ne!(answer.status, 200);
    assert_ne!(line["reason"], "signing_failed", "the token was accepted: {line}");

    gatepost.reload_after(|| gatepost.setup.write(FILE, content));
    assert_eq!(gatepost.send(&request).status, status);
}

#[test]
fn withdrawn_assertion_key_asserts_nobody() {
    let key = Setup::new().run(&["keygen", "--assertion", "es256"]).success();
    let config =
        format!("[assertion]\nkey_file = '{FILE}'\naudience = 'a'\nissuer = 'https://registry.test'");
    assert_fails_closed(registry().config(config), &key, api().bearer(DEPLOY_KEY), 200);
}

#[test]
fn withdrawn_client_secret_stops_introspection() {
    let idp = Idp::start();
    idp.route_json(INTROSPECTION, idp.claims(json!({"active": true})));
    let client = format!("introspection = true\nclient_id = 'gatepost'\nclient_secret_file = '{FILE}'");
    assert_fails_closed(registry_with(&idp, &client), OTHER_SECRET, api().bearer("opaque"), 200);
}

#[cfg(feature = "directory")]
const SITE: &str = "public_url = 'https://registry.test'\ndirectory.url = 'sqlite://gatepost.db'\n";

#[test]
#[cfg(feature = "saml")]
fn withdrawn_saml_key_sends_no_unsigned_request() {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
    let config = format!(
        "{SITE}[saml.corp]\nidp_entity_id = 'https://idp.test'\nsp_client_id = 'a'\n\
         idp_metadata_source.path = 'idp.xml'\n\
         signing_keypair = {{ public_cert_file = 'site.crt', private_key_file = '{FILE}' }}"
    );
    let setup = registry().config(config).file("site.crt", certificate.pem());
    let setup = setup.file("idp.xml", include_str!("../../fuzz/seeds/saml/metadata"));
    assert_fails_closed(setup, &key.serialize_pem(), Request::get("/login/default/saml/corp"), 302);
}

fn with_secret_key_in_file() -> Setup {
    registry().without_env("SECRET_KEY").env("SECRET_KEY_FILE", FILE)
}

#[test]
fn withdrawn_secret_key_signs_no_internal_token() {
    let request = api().bearer(DEPLOY_KEY).header("X-Registry-Api-Auth", "1");
    assert_fails_closed(with_secret_key_in_file(), SECRET_KEY, request, 200);
}

#[test]
#[cfg(feature = "directory")]
fn withdrawn_secret_key_issues_no_token_and_starts_no_sign_in() {
    use crate::support::login::{LOGIN, Login};

    let idp = Idp::start();
    idp.offer_login();
    let setup = || with_secret_key_in_file().config(format!("{SITE}{}{LOGIN}", idp.table("corp")));
    let generate = Request::new("POST", "/api/tokens/generate").header("Content-Type", "application/json");
    assert_fails_closed(setup(), SECRET_KEY, generate.bearer(idp.token(json!({}))).body("{}"), 200);
    assert_fails_closed(setup(), SECRET_KEY, Request::get("/oauth2/login/corp"), 302);
}

#[test]
fn last_reload_is_not_successful_while_a_setting_awaits_a_restart() {
    let gatepost = with_metrics(registry().config("# none")).serve();
    for (config, expected) in [("workers = 3", 0.0), ("workers = 3 # still", 0.0), ("# none", 1.0)] {
        gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, config));
        assert_eq!(metric(&gatepost, LAST_RELOAD), Some(expected), "{config}");
    }
}
