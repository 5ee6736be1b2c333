//! What a credential keeps, gains and loses while the settings and the directory change around it.

use crate::kit::*;

const SUBJECT: &str = "X-Podium-User-Sub";

/// A check with a token like those that gatepost mints for a person.
fn minted_for(issuer: &str, subject: &str, changes: Value) -> Request {
    let person = json!({"issuer": issuer, "subject": subject});
    let origin = json!({"person": person, "authenticated_at": now(), "narrowed": false});
    api().bearer(self_signed(json!({"gatepost": merge(origin, changes)})))
}

#[track_caller]
fn registered(gatepost: &Gatepost, name: &str) -> Request {
    let key = format!("{name}-key-that-the-admin-chose-5c2e90b7a1");
    let request = json!({"raw_key": key, "entity_uri": "agent:sync"});
    gatepost.call(ROOT_KEY, "POST /v1/auth/keys", request).gives(201);
    api().bearer(key)
}

#[test]
fn a_minted_token_follows_what_the_settings_now_say_of_its_issuer() {
    let partner = Idp::start();
    let world =
        World::new(&format!("primary = true\n{}tenant = 'acme'", partner.table("partner"))).multi_tenant();
    let gatepost = world.serve();
    gatepost.create_tenant("acme");

    gatepost.allows(minted_for("corp", "u-1", json!({}))).with(SUBJECT, "u-1");
    gatepost.refuses(minted_for("gone", "u-1", json!({})), "unknown_issuer");
    gatepost.refuses(minted_for("corp", "partner:u-1", json!({})), "reserved_subject");
    gatepost
        .allows(minted_for("partner", "u-1", json!({"organization": "acme"})))
        .with(SUBJECT, "partner:u-1");
    gatepost.refuses(minted_for("partner", "u-1", json!({"organization": "default"})), "wrong_tenant");
}

#[test]
fn a_logout_goes_by_the_sign_in_behind_a_token_and_by_nbf_without_iat() {
    let world = World::new("");
    let gatepost = world.serve();
    let before = now() - 1;
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    next_second();

    gatepost.allows(minted_for("corp", "u-1", json!({})));
    gatepost.refuses(minted_for("corp", "u-1", json!({"authenticated_at": before})), "revoked");
    let starting = |time: i64| api().bearer(world.token("u-1", json!({"iat": null, "nbf": time})));
    gatepost.allows(starting(now()));
    gatepost.refuses(starting(before), "revoked");
}

#[test]
fn a_revocation_reaches_a_key_that_it_did_not_end_by_name() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    gatepost.call(ROOT_KEY, "POST /v1/users/u-1/logout", Value::Null).gives(204);
    next_second();
    let key = api().bearer(gatepost.key(&world.token("u-1", json!({}))));
    gatepost.allows(key.clone());
    drop(gatepost);
    // As if the key had been stored while the logout was on its way.
    world.store.sql("UPDATE revocations SET through = through + 600");
    world.serve().refuses(key, "revoked");
}

#[test]
fn an_exchange_heeds_another_replicas_logout_at_once() {
    let world = World::new("exchange = true");
    let one = world.serve();
    let other = world.serve();
    for subject in ["u-1", "u-2", "u-3"] {
        let token = world.token(subject, json!({}));
        other.exchange(&token).gives(200);
        one.call(ROOT_KEY, &format!("POST /v1/users/{subject}/logout"), Value::Null).gives(204);
        other.exchange(&token).fails(401, "auth.revoked");
    }
}

#[test]
fn an_id_token_is_bounded_like_a_bearer() {
    let world = World::new("exchange = true").env("GATEPOST_LIMITS__CREDENTIAL_BYTES", "1000");
    let gatepost = world.serve();
    let padded = |bytes| world.token("u-1", json!({"note": "n".repeat(bytes)}));
    gatepost.exchange(&padded(100)).gives(200);
    gatepost.exchange(&padded(1000)).fails(401, "auth.untrusted_token");
}

#[test]
fn an_ssos_caller_needs_a_known_tenant() {
    let secret = "proxy-secret-of-the-tests-7d41b09e3c6a";
    let world = World::new("").multi_tenant().env("GATEPOST_PRE_AUTHENTICATED__HEADERS", "podium");
    let gatepost = world.env("PODIUM_TRUSTED_PROXY_SECRET", secret).serve();
    let check = api()
        .header("X-Podium-Proxy-Secret", secret)
        .header(SUBJECT, "ann")
        .header("X-Podium-User-Org", "acme");
    gatepost.refuses(check.clone(), "unknown_tenant");
    gatepost.create_tenant("acme");
    gatepost.allows(check).user("ann");
}

#[test]
fn registered_keys_of_one_name_are_different_callers() {
    let gatepost = World::new("").serve();
    let [one, other] = ["one", "other"].map(|name| gatepost.allows(registered(&gatepost, name)));
    assert_eq!(one.header("X-User"), other.header("X-User"));
    assert_ne!(one.header(SUBJECT), other.header(SUBJECT));
}

#[test]
fn a_credential_with_its_own_scopes_gains_only_the_groups_within_them_and_never_the_admins() {
    let world = World::new("exchange = true");
    let gatepost = world.serve();
    let scim_token = gatepost.scim_token("default");
    let create = |kind: &str, resource: Value| {
        let resource =
            merge(resource, json!({"schemas": [format!("urn:ietf:params:scim:schemas:core:2.0:{kind}")]}));
        gatepost.call(&scim_token, &format!("POST /scim/v2/{kind}s"), resource).gives(201).text_at("id")
    };
    let ada = create("User", json!({"userName": "ada"}));
    let join = |group: &str| create("Group", json!({"displayName": group, "members": [{"value": ada}]}));
    let whole = api().bearer(self_signed(json!({"sub": "ada"})));
    let listed = api().bearer(self_signed(json!({"sub": "ada", "scope": "read restart administer"})));
    let key = api().bearer(gatepost.key(&world.token("u-1", json!({"preferred_username": "ada"}))));

    join("ops");
    gatepost.allows(whole.clone()).with("X-Groups", "ops");
    join("ci");
    join(ADMINS);
    assert_has(gatepost.allows(whole).header("X-Groups").unwrap(), &["ops", "ci", ADMINS]);
    gatepost.allows(listed).with("X-Groups", "ops").with("X-Scopes", "read restart administer");
    gatepost.allows(key).user("ada").with("X-Groups", "").with("X-Scopes", "read");
}
