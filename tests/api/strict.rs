//! `strict`, `accept_warnings`, and the order of what `check` prints.

use std::path::Path;

use crate::kit::*;

const CLOSED: &str = "routes = [{ path = '/api/closed/**', access = 'deny' }]\n";
const CLOSED_WITH_SLIP: &str = "routes = [{ path = '/api/closed/', access = 'deny' }]\n";
const SLIP_ID: &str = "routes[1].path:prefix";

fn example(file: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(file).display().to_string()
}

#[test]
fn warning_is_logged_at_start_and_on_a_reload() {
    let gatepost = registry().config(CLOSED_WITH_SLIP).serve();
    gatepost.log_line(SLIP_ID);
    let log = gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, "routes = [{ path = '/:id' }]"));
    assert_has(&log, &["routes[1].path:parameter", "reloaded"]);
}

#[test]
fn strict_service_does_not_start_with_a_warning_or_with_broken_keys() {
    let setup = registry().config(format!("strict = true\n{CLOSED_WITH_SLIP}"));
    for command in ["serve", "check"] {
        setup.run(&[command]).fails_with(&["config.strict", SLIP_ID]);
    }
    setup.run(&["token", "ann"]).success();
    registry().config(CLOSED_WITH_SLIP).run(&["serve", "--strict"]).fails_with(&["config.strict"]);
    let broken_keys = registry().env("REGISTRY_API_KEYS", "{");
    broken_keys.run(&["serve", "--strict"]).fails_with(&["config.invalid_static_keys"]);
}

#[test]
fn accepted_warning_is_not_flagged_and_others_still_are() {
    let setup = registry().env("FEDERATION_STATIC_TOKEN", "short").config(format!(
        "strict = true\naccept_warnings = ['{SLIP_ID}', 'federation.token']\n{CLOSED_WITH_SLIP}"
    ));
    let output = setup.run(&["check"]);
    output.success();
    assert_lacks(&output.stderr, &["warning"]);
    assert_lacks(&setup.serve().stderr(), &[SLIP_ID]);
    setup.env("REGISTRY_API_TOKEN", "tiny").run(&["check"]).fails_with(&["[static_keys.legacy_token]"]);
}

#[test]
fn strict_reload_keeps_the_old_rules_but_no_withdrawn_credential() {
    let idp = Idp::start();
    let settings = |rules: &str, more: &str| format!("strict = true\n{rules}{more}");
    let with_key = format!("static_keys.keys = '{}'\n{}", named_key("ci", DEPLOY_KEY), idp.table("corp"));
    let gatepost =
        with_metrics(registry()).without_env("REGISTRY_API_KEYS").config(settings(CLOSED, &with_key)).serve();
    let callers = [api().bearer(DEPLOY_KEY), api().bearer(idp.token(json!({})))];
    for caller in &callers {
        gatepost.allows(caller.clone());
    }

    let log = gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, settings(CLOSED_WITH_SLIP, "")));
    assert_has(&log, &["config.strict", SLIP_ID, "reload failed", "old route rules"]);
    assert_eq!(metric(&gatepost, "gatepost_last_reload_successful"), Some(0.0));
    gatepost.refuses(get("/api/closed/1").bearer(LEGACY_TOKEN), "route_denied");
    for caller in &callers {
        assert_eq!(gatepost.send(caller).status, 401);
    }

    let log =
        gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, settings("admin_group = 'ops '", "")));
    assert_has(&log, &["config.strict", "reload failed", "the new settings serve"]);
    gatepost.allows(get("/api/closed/1").bearer(LEGACY_TOKEN));
}

#[test]
fn strict_reload_is_not_held_back_by_an_accepted_rule_that_moved() {
    let settings = |first: &str| {
        format!(
            "strict = true\naccept_warnings = ['{SLIP_ID}']\n\
             routes = [{first} {{ path = '/docs/', access = 'public' }}, {{ path = '/open/**', access = 'public' }}]"
        )
    };
    let gatepost = with_metrics(registry()).config(settings("")).serve();
    let reload = |first: &str| gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, settings(first)));
    gatepost.allows(get("/open/leak"));

    let closing = "{ path = '/open/leak', access = 'deny' },";
    assert_has(&reload(closing), &["routes[2].path:prefix", "the new settings serve"]);
    gatepost.refuses(get("/open/leak"), "route_denied");
    assert_eq!(metric(&gatepost, "gatepost_last_reload_successful"), Some(0.0));

    // The same kind of warning about another rule is new, however often it is loaded.
    for space in ["", " "] {
        let with_new_slip =
            format!("{{ path = '/a' }}, {{ path = '/open/leak/x/', access = 'deny' }},{space}");
        assert_has(&reload(&with_new_slip), &["old route rules"]);
        gatepost.refuses(get("/open/leak"), "route_denied");
    }
}

#[test]
fn strict_reload_applies_a_deny_that_hides_other_rules() {
    let settings =
        |first: &str| format!("strict = true\nroutes = [{first} {{ path = '/open/**', access = 'public' }}]");
    let gatepost = registry().config(settings("")).serve();
    gatepost.allows(get("/open/leak"));
    let emergency = settings("{ path = '/**', access = 'deny' },");
    assert_has(
        &gatepost.reload_after(|| gatepost.setup.write(CONFIG_FILE, &emergency)),
        &[":shadowed-by-deny]"],
    );
    gatepost.refuses(get("/open/leak"), "route_denied");
}

#[test]
fn check_leads_with_problems_then_what_is_on_and_ends_with_defaults() {
    let setup = registry().config(CLOSED_WITH_SLIP);
    let joined = setup.command_under(&["/bin/sh", "-c", "\"$0\" \"$@\" 2>&1"], &["check"]).output().unwrap();
    let text = String::from_utf8(joined.stdout).unwrap();
    let in_order =
        ["warning: routes[1]", "static keys (2)", "static_keys.enabled = ", "audit.log = ", "1 warning"];
    let positions = in_order.map(|part| text.find(part).unwrap_or_else(|| panic!("no {part:?} in:\n{text}")));
    assert!(positions[0] == 0 && positions.is_sorted(), "{text}");

    assert_lacks(&setup.run(&["check", "--strict"]).stdout, &["audit.log"]);
    assert_has(&setup.run(&["check", "--strict", "--all"]).stdout, &["audit.log = \"all\""]);
}

#[test]
fn every_example_passes_a_strict_check() {
    let registry_env = example("mcp-registry/registry.env");
    let keys = named_key("deploy", DEPLOY_KEY);
    let examples: [(&str, &[(&str, &str)]); 5] = [
        ("compose/settings/gatepost.toml", &[("SECRET_KEY", SECRET_KEY), ("REGISTRY_API_KEYS", &keys)]),
        ("ditto/gatepost.toml", &[]),
        ("mcp-registry/gatepost.toml", &[("GATEPOST_ENV_FILE", &registry_env)]),
        ("podium/gatepost.toml", &[]),
        ("podium/sso.toml", &[("PODIUM_TRUSTED_PROXY_SECRET", OTHER_SECRET)]),
    ];
    for (file, variables) in examples {
        Setup::new()
            .env("GATEPOST_CONFIG", example(file))
            .envs(variables)
            .run(&["check", "--strict"])
            .success();
    }
}

#[test]
fn demo_starts_under_strict() {
    let setup = Setup::new();
    let gatepost = Gatepost::start(setup.clone(), setup.command(&["serve", "--dev", "--strict"]));
    assert_eq!(gatepost.send(&Request::get("/health")).status, 200);
}
