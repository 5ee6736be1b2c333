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
        (String::new(), "corp:u-1", false),
    ] {
        let log = gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, corp.table("corp") + &more));
        assert_eq!(log.contains("renames every subject"), !is_applied, "{log}");
        gatepost.allows(request.clone()).with("X-Podium-User-Sub", subject);
        assert_eq!(metric(&gatepost, LAST_RELOAD), Some(is_applied.into()));
    }
}

#[test]
fn last_reload_is_not_successful_while_a_setting_awaits_a_restart() {
    let gatepost = with_metrics(registry().config("# none")).serve();
    for (config, expected) in [("workers = 3", 0.0), ("workers = 3 # still", 0.0), ("# none", 1.0)] {
        gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, config));
        assert_eq!(metric(&gatepost, LAST_RELOAD), Some(expected), "{config}");
    }
}
