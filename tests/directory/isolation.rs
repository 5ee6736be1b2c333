//! Nothing of one tenant can be read or changed from another.

use crate::kit::*;

struct Neighbours {
    world: World,
    gatepost: Gatepost,
    /// An admin of each tenant.
    acme: String,
    globex: String,
}

fn neighbours() -> Neighbours {
    let world = World::new("exchange = true").multi_tenant();
    let gatepost = world.serve();
    let [acme, globex] = ["acme", "globex"].map(|tenant| {
        gatepost.create_tenant(tenant);
        world.token("u-admin", json!({"org_id": tenant, "groups": [ADMINS]}))
    });
    Neighbours { world, gatepost, acme, globex }
}

#[test]
fn scim_tokens_stay_in_their_tenant() {
    let Neighbours { gatepost, acme, globex, .. } = neighbours();
    const TOKENS: &str = "/v1/system/scim/tokens";
    let id = gatepost.call(&acme, &format!("POST {TOKENS}"), Value::Null).gives(201).text_at("id");

    assert_eq!(gatepost.call(&globex, &format!("GET {TOKENS}"), Value::Null).gives(200), json!([]));
    for method in ["GET", "DELETE"] {
        gatepost.call(&globex, &format!("{method} {TOKENS}/{id}"), Value::Null).fails(404, NOT_FOUND);
    }
    for query in ["tenant=acme", "silo=acme", "tenant=no-such-tenant"] {
        for method in ["GET", "POST"] {
            gatepost.call(&globex, &format!("{method} {TOKENS}?{query}"), Value::Null).fails(403, FORBIDDEN);
        }
    }
    for bearer in [&acme, ROOT_KEY] {
        let listed = gatepost.call(bearer, &format!("GET {TOKENS}?silo=acme"), Value::Null).gives(200);
        assert_eq!(listed.each("id"), [&*id]);
    }
}

#[test]
fn a_user_of_the_same_name_elsewhere_is_someone_else() {
    let Neighbours { world, gatepost, acme, globex } = neighbours();
    let [ours, theirs] = ["acme", "globex"].map(|tenant| world.token("u-1", json!({"org_id": tenant})));
    let key = gatepost.key(&ours);
    gatepost.key(&theirs);
    let held = |admin| gatepost.call(admin, "GET /v1/users/u-1/access-tokens", Value::Null).gives(200);
    let id = held(&acme)["items"][0].text_at("id");

    assert!(!held(&globex)["items"].each("id").contains(&id));
    for route in [format!("/v1/users/u-1/access-tokens/{id}"), format!("/v1/auth/keys/{id}")] {
        gatepost.call(&globex, &format!("DELETE {route}"), Value::Null).fails(404, NOT_FOUND);
    }
    let expiring = gatepost.call(&acme, "GET /v1/auth/keys/expiring-soon", Value::Null).gives(200);
    assert_eq!(expiring.each("id"), [id]);

    gatepost.call(&globex, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    gatepost.refuses(api().bearer(theirs), "revoked");
    gatepost.allows(api().bearer(ours));
    gatepost.allows(api().bearer(key));
}

#[test]
fn gardens_and_their_roles_stay_in_their_tenant() {
    let Neighbours { world, gatepost, acme, globex } = neighbours();
    let team = json!({"slug": "team", "name": "Team"});
    let id = gatepost.call(&acme, "POST /v1/gardens", team.clone()).gives(201).text_at("id");
    let writer = json!({"entity_uri": "oidc:u-1", "role": "writer"});
    gatepost.call(&acme, "POST /v1/gardens/team/members", writer.clone()).gives(201);

    assert_eq!(gatepost.call(&globex, "GET /v1/gardens", Value::Null).gives(200), json!([]));
    for garden in ["team", &id] {
        for (method, rest) in [("GET", ""), ("DELETE", ""), ("GET", "/members"), ("POST", "/members")] {
            let route = format!("{method} /v1/gardens/{garden}{rest}");
            gatepost.call(&globex, &route, writer.clone()).fails(404, NOT_FOUND);
        }
    }
    gatepost.call(&globex, "POST /v1/gardens", team).gives(201);
    for (tenant, permissions) in [("acme", json!(["read", "write"])), ("globex", json!(["read"]))] {
        let answer = gatepost.exchange(&world.token("u-1", json!({"org_id": tenant})));
        assert_eq!(answer.gives(200)["permissions"], permissions);
    }
}

#[test]
fn a_key_is_registered_only_for_the_admins_own_tenant() {
    let Neighbours { gatepost, acme, .. } = neighbours();
    let raw_key = "a-key-that-the-admin-chose-3f9a1c77e2";
    let key = |tenant| json!({"raw_key": raw_key, "entity_uri": "agent:sync", "tenant_id": tenant});

    gatepost.call(&acme, "POST /v1/auth/keys", key("globex")).fails(400, INVALID);
    gatepost.call(&acme, "POST /v1/auth/keys", key("acme")).gives(201);
    gatepost.allows(api().bearer(raw_key)).with("X-Podium-User-Org", "acme");
}

#[test]
fn the_admin_group_counts_only_from_the_primary_or_a_pinned_issuer() {
    let partner = Idp::start();
    let pinned = Idp::start();
    let more =
        format!("primary = true\n{}{}tenant = 'acme'", partner.table("partner"), pinned.table("pinned"));
    let world = World::new(&more).multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");
    let list = |idp: &Idp| {
        let admin = idp.token(json!({"org_id": "acme", "groups": [ADMINS]}));
        let minted = gatepost.api_token(&admin, json!({}));
        [admin, minted].map(|bearer| gatepost.call(&bearer, "GET /v1/system/scim/tokens", Value::Null))
    };

    list(&world.idp).into_iter().chain(list(&pinned)).for_each(|answer| drop(answer.gives(200)));
    list(&partner).into_iter().for_each(|answer| drop(answer.fails(403, FORBIDDEN)));
}
