//! Reloading: what triggers it, and what a mistake leaves serving.

use std::os::unix::fs::symlink;
use std::{fs, thread};

use crate::kit::mint::{hmac_sha256, hs256};
use crate::kit::*;

const KEYS_FILE: &str = "keys.json";
const NEW_SCOPES: &str = "group_mappings: {ci: [renewed]}";
const CLOSED: &str = "routes = [{ path = '/api/closed', access = 'deny' }]\n";

fn from_files() -> Setup {
    let setup =
        registry().config("").without_env("REGISTRY_API_KEYS").env("REGISTRY_API_KEYS_FILE", KEYS_FILE);
    setup.file(KEYS_FILE, named_key("deploy", DEPLOY_KEY))
}

/// Writes the files, reloads at once, and returns the reply.
fn reloaded_with(gatepost: &Gatepost, files: &[(&str, &str)]) -> String {
    files.iter().for_each(|(name, content)| gatepost.setup.write(name, content));
    reload(gatepost, service_token(json!({}))).text()
}

fn service_token(changes: Value) -> String {
    let claims = mint::self_signed_claims(json!({"sub": "registry-service", "purpose": "reload-scopes"}));
    hs256(SECRET_KEY, &merge(claims, changes))
}

fn reload(gatepost: &Gatepost, token: impl AsRef<str>) -> Response {
    gatepost.send(&Request::new("POST", "/internal/reload-scopes").bearer(token))
}

#[test]
fn changed_scopes_reach_keys_and_cached_tokens() {
    let gatepost = from_files().serve();
    let callers =
        [api().bearer(DEPLOY_KEY), api().cookie(cookie(json!({"username": "alice", "groups": ["ci"]})))];
    let assert_scopes = |scopes| {
        callers.iter().for_each(|caller| drop(gatepost.allows(caller.clone()).with("X-Scopes", scopes)))
    };
    assert_scopes("publish");
    gatepost.reload_after(|| gatepost.setup.write(SCOPES_FILE, NEW_SCOPES));
    assert_scopes("renewed");
}

#[test]
fn settings_file_and_env_file_are_watched() {
    let setup =
        from_files().without_env("REGISTRY_API_TOKEN").file(".env", "").flags(&["--env-file", ".env"]);
    let gatepost = setup.serve();
    gatepost.allows(get("/api/closed").bearer(DEPLOY_KEY));
    gatepost.reload_after(|| fs::write(setup.path(CONFIG_FILE), CLOSED).unwrap());
    gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
    gatepost.refuses(api().bearer(LEGACY_TOKEN), "unknown_token");
    gatepost.reload_after(|| setup.write(".env", format!("REGISTRY_API_TOKEN={LEGACY_TOKEN}")));
    gatepost.allows(api().bearer(LEGACY_TOKEN));
}

#[test]
fn kubernetes_link_swap_rotates_the_secret_key_and_ends_cached_tokens() {
    let setup = registry().without_env("SECRET_KEY").env("SECRET_KEY_FILE", "key");
    let setup = setup.file("..one/key", SECRET_KEY).file("..two/key", OTHER_SECRET);
    for (target, link) in [("..one", "..data"), ("..two", "..data_tmp"), ("..data/key", "key")] {
        symlink(target, setup.path(link)).unwrap();
    }
    let gatepost = setup.serve();
    let old = api().bearer(self_signed(json!({})));
    gatepost.allows(old.clone());
    gatepost.reload_after(|| fs::rename(setup.path("..data_tmp"), setup.path("..data")).unwrap());
    gatepost.refuses(old, "bad_signature");
    gatepost.allows(api().bearer(hs256(OTHER_SECRET, &mint::self_signed_claims(json!({})))));
}

#[test]
fn sighup_reloads_and_keeps_the_keys_of_an_issuer_that_is_down() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, "").serve();
    gatepost.allows(api().bearer(idp.token(json!({}))));
    idp.set_mode(Mode::Down);
    assert_has(&gatepost.reload_after(|| gatepost.signal("HUP")), &["reloaded"]);
    gatepost.allows(api().bearer(idp.token(json!({}))));
}

#[test]
fn replaced_issuer_takes_its_cached_tokens_with_it() {
    let old = Idp::start();
    let new = Idp::start();
    let gatepost = registry_with(&old, "").serve();
    let request = api().bearer(old.token(json!({})));
    gatepost.allows(request.clone());
    reloaded_with(&gatepost, &[(CONFIG_FILE, &new.table("corp"))]);
    gatepost.refuses(request, "unknown_issuer");
    gatepost.allows(api().bearer(new.token(json!({}))));
}

#[test]
fn bad_scopes_file_leaves_the_old_scopes_and_the_rest_is_applied() {
    let gatepost = from_files().serve();
    let rotated = named_key("deploy", OTHER_SECRET);
    for (scopes, code) in [
        ("a: [", "config.invalid_syntax"),
        ("", "config.invalid_scopes"),
        ("group_mappings: 1", "config.invalid_scopes"),
    ] {
        assert_has(&reloaded_with(&gatepost, &[(SCOPES_FILE, scopes), (KEYS_FILE, &rotated)]), &[code]);
        gatepost.log_line(code);
        gatepost.allows(api().bearer(OTHER_SECRET)).with("X-Scopes", "publish");
    }
    fs::remove_file(gatepost.setup.path(SCOPES_FILE)).unwrap();
    gatepost.log_line("config.unreadable_file");
    gatepost.allows(api().bearer(OTHER_SECRET)).with("X-Scopes", "publish");
    gatepost.setup.write(SCOPES_FILE, NEW_SCOPES);
    wait_until("the file is back", || {
        gatepost.send(&api().bearer(OTHER_SECRET)).header("X-Scopes") == Some("renewed")
    });
}

#[test]
fn bad_keys_turn_all_keys_off_and_the_rest_is_applied() {
    let gatepost = from_files().serve();
    reloaded_with(&gatepost, &[(KEYS_FILE, &named_key("deploy", "short")), (SCOPES_FILE, NEW_SCOPES)]);
    gatepost.log_line("config.invalid_static_keys");
    gatepost.refuses(api().bearer(DEPLOY_KEY), "unknown_token");
    gatepost.refuses(api().bearer(LEGACY_TOKEN), "unknown_token");
    gatepost.allows(api().bearer(self_signed(json!({"groups": ["ci"]})))).with("X-Scopes", "renewed");
    reloaded_with(&gatepost, &[(KEYS_FILE, &named_key("deploy", DEPLOY_KEY))]);
    gatepost.allows(api().bearer(DEPLOY_KEY));
}

#[test]
fn any_other_bad_setting_leaves_everything_as_it_was() {
    let gatepost = from_files().serve();
    reloaded_with(&gatepost, &[(CONFIG_FILE, &format!("{CLOSED}lisen = 'x'")), (SCOPES_FILE, NEW_SCOPES)]);
    gatepost.log_line("config.unknown_key");
    gatepost.allows(get("/api/closed").bearer(DEPLOY_KEY)).with("X-Scopes", "publish");
}

#[test]
fn emptied_settings_file_keeps_its_rules_until_it_has_text_again() {
    let gatepost = from_files().config(CLOSED).serve();
    for _ in 0..2 {
        assert!(reloaded_with(&gatepost, &[(CONFIG_FILE, "")]).contains("is empty now"));
        gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
    }
    reloaded_with(&gatepost, &[(CONFIG_FILE, "# no rules")]);
    gatepost.allows(get("/api/closed").bearer(DEPLOY_KEY));
}

#[test]
fn change_that_needs_a_restart_is_logged_and_the_rest_is_applied() {
    let gatepost = from_files().serve();
    reloaded_with(&gatepost, &[(CONFIG_FILE, &format!("{CLOSED}workers = 3"))]);
    gatepost.log_line("restart");
    gatepost.refuses(get("/api/closed").bearer(DEPLOY_KEY), "route_denied");
}

#[test]
fn reload_route_answers_200_or_422() {
    let gatepost = from_files().serve();
    gatepost.setup.write(SCOPES_FILE, NEW_SCOPES);
    let reply = reload(&gatepost, service_token(json!({}))).allowed().json();
    assert!(
        reply["message"].is_string() && reply["timestamp"].is_string() && reply["group_mappings_count"] == 1,
        "{reply}"
    );
    gatepost.allows(api().bearer(DEPLOY_KEY)).with("X-Scopes", "renewed");
    gatepost.setup.write(SCOPES_FILE, "");
    let answer = reload(&gatepost, service_token(json!({})));
    assert_eq!((answer.status, &answer.json()["code"]), (422, &json!("config.invalid_scopes")));
}

#[test]
fn reload_route_takes_only_the_registrys_service_token() {
    let gatepost = with_metrics(registry()).serve();
    let newer_claims = json!({
        "iss": "mcp-auth-server", "aud": "mcp-internal", "sub": "registry@1", "token_kind": "internal-service",
        "purpose": "reload-scopes", "token_use": "access", "jti": "j-1", "iat": now(), "exp": now() + 60,
    });
    let newer = |changes| {
        hs256(hmac_sha256(SECRET_KEY, b"mcp-internal-token-v1"), &merge(newer_claims.clone(), changes))
    };
    gatepost.send(&Request::new("POST", "/internal/reload-scopes")).denied("auth.missing_credentials");
    reload(&gatepost, service_token(json!({"exp": 1}))).denied("auth.token_expired");
    for token in [
        LEGACY_TOKEN.into(),
        service_token(json!({"purpose": null, "groups": ["mcp-registry-admin"]})),
        service_token(json!({"purpose": "generate-token"})),
        service_token(json!({"exp": null})),
        tampered(&service_token(json!({}))),
        newer(json!({"purpose": "generate-token"})),
        newer(json!({"aud": "other"})),
        newer(json!({"iss": "other"})),
        newer(json!({"jti": null})),
        hs256(SECRET_KEY, &newer_claims),
    ] {
        println!("{token}");
        reload(&gatepost, token).denied("auth.untrusted_token");
    }
    reload(&gatepost, service_token(json!({}))).allowed();
    reload(&gatepost, newer(json!({}))).allowed();
    reload(&gatepost, newer(json!({"note": "same jti"}))).denied("auth.untrusted_token");
    assert_eq!(metric(&gatepost, r#"gatepost_reloads_total{result="ok"}"#), Some(2.0));
}

#[test]
fn each_check_during_reloads_sees_one_whole_version() {
    let version = |n| format!("upstream_groups = 'g{n}'\nscopes_file = 'scopes-{n}.yml'");
    let setup = from_files().without_env("SCOPES_CONFIG_PATH").config(version(0));
    let setup = (0..2).fold(setup, |setup, n| {
        setup.file(&format!("scopes-{n}.yml"), format!("group_mappings: {{g0: [g{n}]}}"))
    });
    let gatepost = setup.serve();
    let request = api().bearer(self_signed(json!({"groups": ["g0", "g1"]})));
    thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            for n in (1..=20).map(|round| round % 2) {
                reloaded_with(&gatepost, &[(CONFIG_FILE, &version(n))]);
                gatepost.allows(request.clone()).with("X-Groups", &format!("g{n}"));
            }
        });
        let mut connection = gatepost.address.connect();
        while !reloads.is_finished() {
            let answer = connection.send(&request).allowed();
            assert_eq!(answer.header("X-Groups"), answer.header("X-Scopes"));
        }
    });
}

#[test]
fn keys_that_the_env_file_misquotes_are_all_off_at_start_and_on_a_reload() {
    let keys = named_key("deploy", DEPLOY_KEY);
    let good = format!("REGISTRY_API_KEYS='{keys}'");
    let bad = format!("REGISTRY_API_KEYS=\"{keys}\"");
    let setup =
        registry().without_env("REGISTRY_API_KEYS").file(".env", good).env("GATEPOST_ENV_FILE", ".env");
    let reloaded = setup.serve();
    reloaded.allows(api().bearer(DEPLOY_KEY));
    assert!(reloaded_with(&reloaded, &[(".env", &bad)]).contains("config.invalid_static_keys"));
    for gatepost in [reloaded, setup.serve()] {
        gatepost.log_line("all static keys are off");
        gatepost.refuses(api().bearer(DEPLOY_KEY), "unknown_token");
        gatepost.refuses(api().bearer(LEGACY_TOKEN), "unknown_token");
        gatepost.allows(api().bearer(self_signed(json!({}))));
    }
}
