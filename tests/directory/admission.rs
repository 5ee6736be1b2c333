//! `allowed_groups`, `allowed_domains` and `allowed_emails`, for sign-in, exchanges and what they issue.

use crate::kit::*;
use crate::sign_in::visitor::{LOGIN, Visitor, world};
use crate::support::idp::USERINFO;
use crate::support::setup::CONFIG_FILE;

fn verified(email: &str) -> Value {
    json!({"email": email, "email_verified": true, "groups": ["dev", "ops"]})
}

/// Reloads with `more` as the rest of the issuer's table.
fn reload_with(world: &World, gatepost: &Gatepost, more: &str) {
    let config = format!("{}{LOGIN}exchange = true\n{more}", world.idp.table("corp"));
    gatepost.reload_after(|| world.setup.write(CONFIG_FILE, config));
}

#[test]
fn session_key_and_token_end_when_their_address_is_taken_off_the_list() {
    let world = world("exchange = true");
    let gatepost = world.serve();
    let ada = verified("ada@corp.example");
    let session = Visitor::signed_in(&gatepost, &world.idp, ada.clone()).check();
    let id_token = world.token("u-1", ada.clone());
    let key = api().bearer(gatepost.key(&id_token));
    let token = api().bearer(gatepost.api_token(&id_token, json!({})));

    reload_with(&world, &gatepost, "allowed_emails = ['ada@corp.example']");
    for request in [&session, &key, &token] {
        gatepost.allows(request.clone());
    }

    reload_with(&world, &gatepost, "allowed_emails = ['kim@corp.example']");
    gatepost.refuses(session, "bad_cookie");
    gatepost.refuses(key, "email_not_allowed");
    gatepost.refuses(token, "email_not_allowed");
    assert_eq!(gatepost.exchange(&id_token).status, 403);
    let page = Visitor::of(&gatepost).sign_in("corp", &world.idp, ada);
    assert_eq!(page.header("X-Auth-Error"), Some("login.not_admitted"));
}

#[test]
fn sign_in_asks_userinfo_for_an_address_that_the_id_token_lacks() {
    let world = world("allowed_domains = ['corp.example']");
    world.idp.route_json(USERINFO, merge(verified("ada@corp.example"), json!({"sub": "u-1"})));
    let gatepost = world.serve();
    gatepost
        .allows(Visitor::signed_in(&gatepost, &world.idp, json!({"sub": "u-1", "groups": ["dev"]})).check());
}

#[test]
fn session_and_tokens_lose_what_allowed_groups_leaves_out() {
    let world = world("exchange = true");
    let gatepost = world.serve();
    let groups = json!({"groups": ["ci", "ops"]});
    let session = Visitor::signed_in(&gatepost, &world.idp, groups.clone()).check();
    let bearer = world.token("u-1", groups);
    let token = api().bearer(gatepost.api_token(&bearer, json!({})));
    let narrowed = api().bearer(gatepost.api_token(&bearer, json!({"requested_scopes": ["restart"]})));
    gatepost.allows(narrowed.clone()).with("X-Scopes", "restart");

    reload_with(&world, &gatepost, "allowed_groups = ['ci']");
    for request in [session, token] {
        gatepost.allows(request).with("X-Groups", "ci").with("X-Scopes", "publish");
    }
    gatepost.allows(narrowed).with("X-Scopes", "");
}

#[test]
fn sign_in_with_no_limit_on_who_is_warned_of() {
    let is_warned_of = |more| {
        let output = world(more).setup.run(&["check"]);
        output.success();
        output.stderr.contains("admits everyone who has an account")
    };
    assert!(is_warned_of(""));
    for limit in [
        "allowed_domains = ['*']",
        "allowed_emails = ['ada@corp.example']",
        "conditions = ['{{ jwt:hd }}']",
        "[directory]\nprovisioning = 'scim'",
        "[[routes]]\ngroups = ['dev']",
    ] {
        assert!(!is_warned_of(limit), "{limit}");
    }
}
