//! Claim templates, from the settings file to the answer. The language itself has unit tests.

use crate::kit::*;

const DITTO: &str = "x-ditto-pre-authenticated";

fn for_ditto(idp: &Idp, issuer_keys: &str) -> Gatepost {
    registry_with(idp, issuer_keys).env("GATEPOST_UPSTREAMS", "mcp-registry,podium,ditto").serve()
}

#[test]
fn subjects_expand_as_a_product_and_unresolved_ones_are_dropped() {
    let idp = Idp::start();
    let gatepost = for_ditto(
        &idp,
        r#"subjects = [
            "{{ jwt:sub }}",
            "{{ jwt:sites }}/{{ jwt:scp | fn:split(' ') | fn:filter('ne', 'openid') }}",
            "team/{{ jwt:https://corp.test/teams | fn:lower() }}",
            "${jwt:access/roles}",
        ]"#,
    );
    for (claims, subjects) in [
        (json!({}), "corp:u-1"),
        (json!({"sites": ["eu"], "access": {"roles": [""]}}), "corp:u-1"),
        (
            json!({"sites": ["eu", "us"], "scp": "openid get put"}),
            "corp:u-1,corp:eu/get,corp:eu/put,corp:us/get,corp:us/put",
        ),
        (json!({"https://corp.test/teams": ["Red"]}), "corp:u-1,corp:team/red"),
        (
            json!({"access": [{"roles": ["a"]}, {"roles": "b,key:legacy"}]}),
            "corp:u-1,corp:a,corp:b%2Ckey:legacy",
        ),
    ] {
        gatepost.allows(api().bearer(idp.token(claims))).with(DITTO, subjects);
    }
}

#[test]
fn header_takes_the_first_value_and_is_otherwise_empty() {
    let idp = Idp::start();
    let gatepost = for_ditto(
        &idp,
        r#"headers = { X-Team = "{{ jwt:teams }}", X-Teams = "{{ jwt:teams | fn:join(',') }}" }
        [[routes]]
        access = "optional""#,
    );
    let of_teams = |teams| api().bearer(idp.token(json!({"teams": teams})));
    gatepost.allows(of_teams(json!(["red", "blue"]))).with("X-Team", "red").with("X-Teams", "red,blue");
    for request in [of_teams(json!(null)), api().bearer(DEPLOY_KEY), api().header("X-Team", "forged")] {
        gatepost.allows(request).with("X-Team", "").with("X-Teams", "");
    }
    gatepost.allows(of_teams(json!("é\r\nX-User: root"))).with("X-Team", "é%0D%0AX-User: root").user("u-1");
    gatepost.allows(of_teams(json!("{{ jwt:sub }}"))).with("X-Team", "{{ jwt:sub }}");
}

#[test]
fn one_issuers_headers_are_empty_for_anothers_callers() {
    let corp = Idp::start();
    let partner = Idp::start();
    let gatepost =
        for_ditto(&corp, &format!("headers.X-Name = '{{{{ jwt:name }}}}'\n{}", partner.table("partner")));
    gatepost.allows(api().bearer(corp.token(json!({"name": "Ann"})))).with("X-Name", "Ann");
    gatepost.allows(api().bearer(partner.token(json!({"name": "Ann"})))).with("X-Name", "");
}

#[test]
fn templates_supply_username_subject_groups_and_organization() {
    let idp = Idp::start();
    let gatepost = for_ditto(
        &idp,
        r#"username_claim = "{{ jwt:upn | fn:substring-before('@') }}"
        subject_claim = "{{ jwt:tid }}.{{ jwt:sub }}"
        groups_claim = "{{ jwt:roles | fn:filter('like', 'app-*') | fn:substring-after('-') }}"
        org_claim = "{{ jwt:tid | fn:upper() }}""#,
    );
    let claims = json!({"upn": "ann@corp.test", "tid": "t1", "roles": ["app-ci", "ops", "app-dev"]});
    gatepost
        .allows(api().bearer(idp.token(claims.clone())))
        .user("ann")
        .with("X-Podium-User-Sub", "t1.u-1")
        .with("X-Podium-User-Org", "T1")
        .with("X-Scopes", "publish read build");
    let changed = |changes| api().bearer(idp.token(merge(claims.clone(), changes)));
    gatepost.allows(changed(json!({"roles": null}))).with("X-Groups", "");
    gatepost.refuses(changed(json!({"upn": "no-at-sign"})), "invalid_claim");
    gatepost.refuses(changed(json!({"tid": null})), "invalid_claim");
}

#[test]
fn token_must_meet_every_condition() {
    let idp = Idp::start();
    let gatepost =
        for_ditto(&idp, r#"conditions = ["{{ jwt:amr | fn:filter('eq', 'mfa') }}", "{{ jwt:sid }}"]"#);
    gatepost.allows(api().bearer(idp.token(json!({"amr": ["pwd", "mfa"], "sid": "s"}))));
    for claims in [json!({"amr": ["pwd"], "sid": "s"}), json!({"amr": ["mfa"]})] {
        gatepost.refuses(api().bearer(idp.token(claims)), "condition_failed");
    }
}

#[test]
fn template_yields_at_most_its_limit_of_values() {
    let idp = Idp::start();
    let gatepost = for_ditto(&idp, "subjects = '{{ jwt:a }}{{ jwt:b }}{{ jwt:b }}{{ jwt:b }}{{ jwt:b }}'");
    let sized = |a, b| api().bearer(idp.token(json!({"a": numbered("a", a), "b": numbered("b", b)})));
    assert_eq!(gatepost.allows(sized(256, 1)).header(DITTO).unwrap().split(',').count(), 256);
    for request in [sized(257, 1), sized(250, 250)] {
        gatepost.refuses(request, "too_many_values").naming_limit("template_values", 256);
    }
}

#[test]
fn mistake_in_a_template_is_found_at_load() {
    let idp = Idp::start();
    let check =
        |key: &str, template: &str| registry_with(&idp, &format!("{key} = \"{template}\"")).run(&["check"]);
    let piped = |functions: usize| format!("{{{{ jwt:sub{} }}}}", " | fn:trim()".repeat(functions));
    check("subjects", &piped(10)).success();
    for (key, template) in [
        ("subjects", piped(11).as_str()),
        ("subjects", "{{ jwt:sub"),
        ("conditions", "{{ header:host }}"),
        ("groups_claim", "{{ jwt:sub | fn:lowre() }}"),
        ("username_claim", "{{ jwt:sub | fn:split() }}"),
        ("headers.X-Name", "{{ jwt:sub | fn:filter('equals', 'a') }}"),
    ] {
        check(key, template).fails_with(&["config.invalid_template", &format!("issuers.corp.{key}")]);
    }
}

#[test]
fn template_cannot_take_a_header_that_gatepost_or_http_uses() {
    let idp = Idp::start();
    let check =
        |name: &str| registry_with(&idp, &format!("headers.'{name}' = '{{{{ jwt:sub }}}}'")).run(&["check"]);
    check("X-User-Name").success();
    for name in [
        "X-User",
        "x-SCOPES",
        "X_User",
        "X-Podium-User-Sub",
        "X-Podium-Proxy-Secret",
        DITTO,
        "X-Internal-Token",
        "X-Auth-Error",
        "Content-Length",
        "Transfer-Encoding",
        "Two Words",
    ] {
        check(name).fails_with(&["config.", name]);
    }
}
