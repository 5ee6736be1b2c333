//! What one tenant's offboarding does to the same account in the others.

use super::*;
use crate::support::setup::CONFIG_FILE;

fn two_tenants(more: &str) -> (World, Gatepost) {
    let world = World::new(more).multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    gatepost.create_tenant("globex");
    (world, gatepost)
}

fn in_acme(world: &World, subject: &str) -> String {
    world.token(subject, json!({"org_id": "acme", "preferred_username": "ada"}))
}

/// Checks of tokens with no organization, and with another one.
fn elsewhere(world: &World, subject: &str) -> [Request; 2] {
    [json!({}), json!({"org_id": "globex"})].map(|claims| api().bearer(world.token(subject, claims)))
}

#[test]
fn a_deactivated_user_is_refused_with_no_organization_or_another() {
    let partner = Idp::start();
    let (world, gatepost) = two_tenants(&format!("primary = true\n{}", partner.table("partner")));
    let acme = Scim::of(&gatepost, "acme");
    let bound = acme.user("ada", json!({}));
    let never_seen = acme.user("bob", json!({"externalId": "u-2"}));
    gatepost.allows(api().bearer(in_acme(&world, "u-1")));

    for (user, subject) in [(&bound, "u-1"), (&never_seen, "u-2")] {
        let checks = elsewhere(&world, subject);
        checks.iter().for_each(|check| drop(gatepost.allows(check.clone())));
        acme.set(user, "active", false);
        checks.into_iter().for_each(|check| drop(gatepost.refuses(check, "user_inactive")));
        gatepost.allows(api().bearer(partner.token(json!({"sub": subject}))));
    }
    gatepost.allows(api().bearer(world.token("u-3", json!({"preferred_username": "ada"}))));
}

#[test]
fn neither_reactivating_nor_deleting_revives_a_credential_in_another_tenant() {
    let (world, gatepost) = two_tenants("");
    let acme = Scim::of(&gatepost, "acme");
    let ada = acme.user("ada", json!({}));
    gatepost.allows(api().bearer(in_acme(&world, "u-1")));
    let minted = api().bearer(gatepost.api_token(&world.token("u-1", json!({})), json!({})));

    acme.set(&ada, "active", false);
    acme.set(&ada, "active", true);
    gatepost.refuses(minted.clone(), "revoked");
    acme.delete(&ada);
    gatepost.refuses(minted, "revoked");
    next_second();
    elsewhere(&world, "u-1").into_iter().for_each(|check| drop(gatepost.allows(check)));
}

#[test]
fn a_logout_reaches_other_tenants_only_for_a_bound_user_or_oneself() {
    let (world, gatepost) = two_tenants("");
    Scim::of(&gatepost, "acme").user("ada", json!({"externalId": "bound"}));
    gatepost.allows(api().bearer(in_acme(&world, "bound")));
    let own_token = world.token("own", json!({"org_id": "acme"}));
    let [bound, own, stranger] = ["bound", "own", "stranger"].map(|subject| elsewhere(&world, subject));

    for subject in ["bound", "stranger"] {
        gatepost
            .call(ROOT_KEY, &format!("POST /v1/users/{subject}/logout?tenant=acme"), Value::Null)
            .gives(204);
    }
    gatepost.call(&own_token, "POST /v1/users/me/logout", Value::Null).gives(204);
    bound.into_iter().chain(own).for_each(|check| drop(gatepost.refuses(check, "revoked")));
    stranger.into_iter().for_each(|check| drop(gatepost.allows(check)));
}

#[test]
fn a_tenants_admin_cannot_lock_out_an_operator() {
    let world = World::new("").multi_tenant().env("PODIUM_OPERATOR_ADMINS", "key:root,op");
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let acme = Scim::of(&gatepost, "acme");
    let operator = world.token("op", json!({}));
    let unbound = acme.user("zz", json!({"externalId": "op", "active": false}));
    gatepost.call(&operator, "GET /v1/admin/tenants", Value::Null).gives(200);

    acme.set(&unbound, "active", true);
    // This binds the user, whether or not the token passes.
    gatepost.send(&api().bearer(in_acme(&world, "op")));
    gatepost.event("user.bound");
    acme.set(&unbound, "active", false);
    gatepost.call(&operator, "GET /v1/admin/tenants", Value::Null).gives(200);
}

#[test]
fn only_the_bound_users_of_a_deactivated_tenant_count_elsewhere() {
    let world = World::new("").multi_tenant();
    let gatepost = world.serve();
    let tenant = gatepost.create_tenant("acme");
    let acme = Scim::of(&gatepost, "acme");
    let bound = acme.user("ada", json!({}));
    gatepost.allows(api().bearer(in_acme(&world, "u-1")));
    acme.set(&bound, "active", false);
    acme.user("zz", json!({"externalId": "u-2", "active": false}));
    let [ada, stranger] = ["u-1", "u-2"].map(|subject| api().bearer(world.token(subject, json!({}))));
    gatepost.refuses(stranger.clone(), "user_inactive");

    gatepost.call(ROOT_KEY, &format!("DELETE /v1/admin/tenants/{tenant}"), Value::Null).gives(204);
    gatepost.allows(stranger);
    gatepost.refuses(ada, "user_inactive");
}

#[test]
fn pinning_its_issuer_puts_an_account_out_of_another_tenants_reach() {
    let (world, gatepost) = two_tenants("");
    let acme = Scim::of(&gatepost, "acme");
    let ada = acme.user("ada", json!({}));
    gatepost.allows(api().bearer(in_acme(&world, "u-1")));
    acme.set(&ada, "active", false);
    let in_globex = api().bearer(world.token("u-1", json!({"org_id": "globex"})));
    gatepost.refuses(in_globex.clone(), "user_inactive");

    gatepost.reload_after(|| world.setup.write(CONFIG_FILE, world.idp.table("corp") + "tenant = 'globex'"));
    gatepost.allows(in_globex);
}
