//! `allowed_groups`, `allowed_domains` and `allowed_emails`, for bearers.

use crate::kit::*;

const LISTS: &str = "allowed_domains = ['@Corp.example']\nallowed_emails = ['kim@other.example']\n";

fn verified(email: &str) -> Value {
    json!({"email": email, "email_verified": true})
}

#[test]
fn allowed_groups_hold_after_mapping_however_the_groups_arrive() {
    let idp = Idp::start();
    let groups = json!({"groups": ["ops", "mcp-registry-admin", "00g9", "partner-a", "PARTNER-b"]});
    idp.route_json(USERINFO, merge(json!({"sub": "u-1"}), groups.clone()));
    idp.route_json(INTROSPECTION, merge(idp.claims(json!({"active": true})), groups.clone()));
    let settings = "allowed_groups = ['ci', 'partner-*']\ngroup_mapping = { 00g9 = 'ci' }\n\
        trusted_clients = ['app']\nintrospection = true\nclient_id = 'gatepost'\nclient_secret = 'secret'";
    let gatepost = registry_with(&idp, settings).serve();
    for token in [idp.token(groups), idp.token(json!({"aud": "other", "azp": "app"})), "opaque".into()] {
        let answer = gatepost.allows(api().bearer(token)).with("X-Scopes", "publish");
        assert_eq!(answer.json()["groups"], json!(["ci", "partner-a"]));
    }
}

#[test]
fn contained_issuers_machine_has_only_the_scopes_of_allowed_groups_and_token_scopes() {
    let idp = Idp::start();
    let settings = "allowed_groups = ['ci']\nmachine_clients = ['robot']\ntoken_scopes = ['partner:*']";
    let gatepost = registry_with(&idp, settings).serve();
    let claims = json!({"azp": "robot", "scope": "publish restart partner:sync unknown"});
    gatepost.allows(api().bearer(idp.token(claims.clone()))).with("X-Scopes", "publish partner:sync");
    let user = idp.token(merge(claims, json!({"groups": ["ops"]})));
    gatepost.allows(api().bearer(user)).with("X-Scopes", "partner:sync");
}

#[test]
fn only_a_verified_address_on_a_list_passes() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, LISTS).serve();
    for email in ["ada@corp.example", "Ada@CORP.example", "KIM@other.example"] {
        gatepost.allows(api().bearer(idp.token(verified(email))));
    }
    for claims in [
        json!({}),
        json!({"email": "ada@corp.example"}),
        json!({"email": "ada@corp.example", "email_verified": false}),
        verified("ada@other.example"),
        verified("ada@sub.corp.example"),
        verified("ada@evilcorp.example"),
        verified("ada@other.example@corp.example"),
        verified("\u{212A}im@other.example"),
    ] {
        gatepost.refuses(api().bearer(idp.token(claims)), "email_not_allowed");
    }
}

#[test]
fn star_admits_anyone_an_empty_list_nobody_and_trust_email_has_no_say() {
    let idp = Idp::start();
    let ada = api().bearer(idp.token(verified("ada@corp.example")));
    registry_with(&idp, "allowed_domains = ['*']").serve().allows(api().bearer(idp.token(json!({}))));
    registry_with(&idp, "allowed_emails = []").serve().refuses(ada.clone(), "email_not_allowed");
    let gatepost = registry_with(&idp, &format!("{LISTS}trust_email = 'never'")).serve();
    gatepost.allows(ada).with("X-Podium-User-Email", "");
}

#[test]
fn only_a_listed_machine_client_needs_no_address() {
    let idp = Idp::start();
    let gatepost = registry_with(&idp, &format!("{LISTS}machine_clients = ['robot']")).serve();
    gatepost.allows(api().bearer(idp.token(json!({"azp": "robot"}))));
    for claims in [json!({"azp": "other"}), json!({"azp": "robot", "email": "eve@other.example"})] {
        gatepost.refuses(api().bearer(idp.token(claims)), "email_not_allowed");
    }
}

#[test]
fn list_that_would_be_misread_is_refused() {
    let idp = Idp::start();
    for (key, value) in [
        ("allowed_groups", "''"),
        ("allowed_domains", "['*.corp.example']"),
        ("allowed_domains", "['ada@corp.example']"),
        ("allowed_emails", "['*@corp.example']"),
    ] {
        let output = registry_with(&idp, &format!("{key} = {value}")).run(&["check"]);
        output.fails_with(&["config.invalid_value", key]);
    }
}

#[test]
fn second_provider_is_warned_of_until_primary_and_allowed_groups_are_stated() {
    let corp = Idp::start();
    let partner = Idp::start();
    let warnings = |of_corp: &str, of_partner: &str| {
        let output = registry().config(corp.table("corp") + of_corp + &partner.table("partner") + of_partner);
        let output = output.run(&["check"]);
        output.success();
        output.stderr
    };
    let no_primary = "no provider is primary";
    let any_group = "issuers.partner.allowed_groups: is not set";
    assert_has(&warnings("", ""), &[no_primary, any_group]);
    assert_lacks(&warnings("primary = false\n", "primary = false"), &[no_primary]);
    assert_lacks(&warnings("primary = true\n", "allowed_groups = ['*']"), &[no_primary, "any group"]);
}

#[test]
fn group_that_is_listed_under_its_name_before_mapping_is_warned_of_and_explained() {
    let idp = Idp::start();
    let listing = |name| {
        registry_with(&idp, &format!("allowed_groups = ['{name}']\ngroup_mapping = {{ 00g9 = 'ci' }}"))
    };
    assert_has(&listing("00g9").run(&["check"]).stderr, &["group_mapping renames first; list \"ci\""]);
    assert_lacks(&listing("ci").run(&["check"]).stderr, &["renames"]);

    let bearer = format!("Authorization: Bearer {}", idp.token(json!({"groups": ["00g9", "ops"]})));
    let explained = listing("ci").run(&["explain", "-H", &bearer, "https://registry.test/api/servers"]);
    assert_has(&explained.stdout, &["\"00g9\", \"ops\"; after group_mapping, allowed_groups leaves \"ci\""]);
}
