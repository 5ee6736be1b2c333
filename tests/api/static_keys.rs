//! `REGISTRY_API_TOKEN` and `REGISTRY_API_KEYS`.

use crate::kit::*;

#[test]
fn legacy_token_is_the_admin() {
    let scopes = "mcp-registry-admin mcp-servers-unrestricted/read mcp-servers-unrestricted/execute";
    let gatepost = registry().without_env("REGISTRY_API_KEYS").serve();
    gatepost
        .allows(api().bearer(LEGACY_TOKEN))
        .user("network-user")
        .with("X-Client-Id", "network-trusted")
        .with("X-Auth-Method", "network-trusted")
        .with("X-Groups", "mcp-registry-admin")
        .with("X-Scopes", scopes);
}

#[test]
fn named_key_has_its_name_and_the_scopes_of_its_groups() {
    let keys = json!({"deploy": {"key": DEPLOY_KEY, "groups": ["dev", "unmapped", "ops"]}});
    let gatepost =
        registry().without_env("REGISTRY_API_TOKEN").env("REGISTRY_API_KEYS", keys.to_string()).serve();
    gatepost
        .allows(api().bearer(DEPLOY_KEY))
        .user("deploy")
        .with("X-Client-Id", "deploy")
        .with("X-Auth-Method", "network-trusted")
        .with("X-Groups", "dev unmapped ops")
        .with("X-Scopes", "read build restart");
}

#[test]
fn keys_count_only_on_api_paths() {
    let gatepost = registry().serve();
    for key in [LEGACY_TOKEN, DEPLOY_KEY] {
        for path in ["/api", "/api/servers", "/v0.1/servers", "/api/federation/servers"] {
            gatepost.allows(get(path).bearer(key));
        }
        for path in ["/", "/apix", "/API/servers", "/v0x1/servers", "/clock/api/", "/clock?to=/api/"] {
            gatepost.refuses(get(path).bearer(key), "unknown_token");
        }
        gatepost.refuses(Request::get("/validate").bearer(key), "unknown_token");
    }
}

#[test]
fn key_matches_only_whole_and_exactly() {
    let gatepost = registry().serve();
    gatepost.allows(api().bearer(DEPLOY_KEY));
    let cut = &DEPLOY_KEY[..DEPLOY_KEY.len() - 1];
    let doubled = format!("{DEPLOY_KEY} {DEPLOY_KEY}");
    for near in [cut, &doubled, &format!("{DEPLOY_KEY}0"), &DEPLOY_KEY.to_uppercase(), "deploy"] {
        gatepost.refuses(api().bearer(near), "unknown_token");
    }
}

#[test]
fn keys_are_off_without_their_switch() {
    let gatepost = registry().without_env("REGISTRY_STATIC_TOKEN_AUTH_ENABLED").serve();
    gatepost.refuses(api().bearer(LEGACY_TOKEN), "unknown_token");
    gatepost.refuses(api().bearer(DEPLOY_KEY), "unknown_token");
    gatepost.allows(api().bearer(self_signed(json!({}))));
}

#[test]
fn names_and_keys_at_the_edge_of_the_rules_work() {
    let names = ["0".to_owned(), "a_b-c".into(), "n".repeat(64), "legacy2".into()];
    let key = |number: usize| format!("{number:032}");
    let entries =
        names.iter().zip(0..).map(|(name, n)| (name.clone(), json!({"key": key(n), "groups": ["ci"]})));
    let gatepost = registry().env("REGISTRY_API_KEYS", Value::Object(entries.collect()).to_string()).serve();
    for (number, name) in names.iter().enumerate() {
        gatepost.allows(api().bearer(key(number))).user(name);
    }
}

/// A good entry for `deploy`, then one more.
fn beside_deploy(name: &str, entry: Value) -> String {
    format!(r#"{{"deploy": {}, "{name}": {entry}}}"#, json!({"key": DEPLOY_KEY, "groups": ["ci"]}))
}

#[test]
fn each_broken_rule_is_named_without_showing_a_key() {
    let entry = |changes| merge(json!({"key": OTHER_SECRET, "groups": ["ci"]}), changes);
    let named = |name: &str| beside_deploy(name, entry(json!({})));
    let changed = |changes| beside_deploy("second", entry(changes));
    registry().env("REGISTRY_API_KEYS", named("second")).run(&["check"]).success();
    for (keys, cause) in [
        (named("Second"), "must match"),
        (named("-second"), "must match"),
        (named("sec.ond"), "must match"),
        (named(""), "must match"),
        (named(&"n".repeat(65)), "must match"),
        (named("legacy"), "reserved"),
        (named("network-user"), "reserved"),
        (named("network-trusted"), "reserved"),
        (named("deploy"), "repeat"),
        (changed(json!({"key": "k".repeat(31)})), "32"),
        (changed(json!({"key": "é".repeat(31)})), "32"),
        (changed(json!({"key": null})), "\"key\""),
        (changed(json!({"key": DEPLOY_KEY})), "same key"),
        (changed(json!({"key": LEGACY_TOKEN})), "same key"),
        (changed(json!({"groups": []})), "groups"),
        (changed(json!({"groups": null})), "groups"),
        (changed(json!({"groups": "ci"})), "groups"),
        (changed(json!({"groups": [""]})), "groups"),
        (beside_deploy("second", json!(OTHER_SECRET)), "second"),
        (named("second").replace('"', ""), "quotes"),
        (named("second").trim_end_matches('}').into(), "JSON"),
        (json!([DEPLOY_KEY]).to_string(), "JSON"),
    ] {
        let output = registry().env("REGISTRY_API_KEYS", keys).run(&["check"]);
        output.fails_with(&["config.invalid_static_keys", "REGISTRY_API_KEYS", cause]);
        assert_lacks(&(output.stdout + &output.stderr), &[DEPLOY_KEY, OTHER_SECRET, LEGACY_TOKEN]);
    }
}

#[test]
fn one_broken_rule_turns_all_keys_off_while_the_rest_serves() {
    let keys = beside_deploy("second", json!({"key": "short", "groups": ["ci"]}));
    let gatepost = registry().env("REGISTRY_API_KEYS", keys).serve();
    gatepost.log_line("config.invalid_static_keys");
    for key in [DEPLOY_KEY, LEGACY_TOKEN, "short"] {
        gatepost.refuses(api().bearer(key), "unknown_token");
    }
    gatepost.allows(get("/api/peers").bearer(FEDERATION_TOKEN));
    gatepost.allows(api().cookie(cookie(json!({"username": "alice"}))));
}

#[test]
fn static_mode_with_no_key_fails_check_but_still_serves() {
    let setup = registry().env("REGISTRY_API_TOKEN", "").env("REGISTRY_API_KEYS", "{}");
    setup.run(&["check"]).fails_with(&["config.invalid_static_keys", "REGISTRY_API_TOKEN"]);
    let gatepost = setup.serve();
    gatepost.log_line("config.invalid_static_keys");
    gatepost.refuses(api().bearer(""), "no_credential");
    gatepost.allows(api().bearer(self_signed(json!({}))));
}

#[test]
fn short_legacy_and_federation_tokens_work_with_a_warning() {
    let gatepost =
        registry().envs(&[("REGISTRY_API_TOKEN", "tiny-1"), ("FEDERATION_STATIC_TOKEN", "tiny-2")]).serve();
    for (variable, token) in [("REGISTRY_API_TOKEN", "tiny-1"), ("FEDERATION_STATIC_TOKEN", "tiny-2")] {
        assert_has(&gatepost.log_line(variable), &["shorter than 32"]);
        gatepost.allows(get("/api/peers").bearer(token));
    }
    assert_lacks(&gatepost.stderr(), &["tiny-"]);
}

#[test]
fn each_of_thousands_of_keys_finds_its_own_name() {
    let entry =
        |name: String| (name.clone(), json!({"key": format!("{DEPLOY_KEY}-{name}"), "groups": ["ci"]}));
    let keys = Value::Object(numbered("k", 3000).into_iter().map(entry).collect());
    let setup = registry().without_env("REGISTRY_API_KEYS").file("keys.json", keys.to_string());
    let gatepost = setup.env("REGISTRY_API_KEYS_FILE", "keys.json").serve();
    for name in ["k0", "k1500", "k2999"] {
        gatepost.allows(api().bearer(format!("{DEPLOY_KEY}-{name}"))).user(name);
    }
    gatepost.refuses(api().bearer(format!("{DEPLOY_KEY}-k3000")), "unknown_token");
}

#[test]
fn whole_table_can_be_one_variable() {
    let table = json!({"enabled": true, "legacy_token": LEGACY_TOKEN}).to_string();
    Setup::new().env("GATEPOST_STATIC_KEYS", table).serve().allows(api().bearer(LEGACY_TOKEN));
}
