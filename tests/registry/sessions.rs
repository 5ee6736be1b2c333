//! Browser sessions, read from the registry's database.

use crate::fixture::*;

on_both_topologies!(logout_and_edit_reach_a_session_in_use, burst_of_new_sessions_is_served_whole);

fn logout_and_edit_reach_a_session_in_use(topology: Topology) {
    let registry = Registry::on(topology);
    let gatepost = registry.serve();
    let ann = call("now").cookie(registry.sign_in("ann", doc! {})).header("Origin", ORIGIN);
    let bob = call("now").cookie(registry.sign_in("bob", doc! {})).header("Origin", ORIGIN);
    gatepost.allows(ann.clone()).user("ann");
    gatepost.allows(bob.clone()).user("bob");

    registry.delete(SESSIONS, "ann");
    gatepost.comes_to_refuse(ann, "bad_cookie");
    gatepost.allows(bob.clone());

    registry.sign_in("bob", doc! {"groups": []});
    gatepost.comes_to_refuse(bob.clone(), "mcp_not_granted");
    registry.sign_in("bob", doc! {"expires_at": in_seconds(-1)});
    gatepost.comes_to_refuse(bob, "bad_cookie");
}

fn burst_of_new_sessions_is_served_whole(topology: Topology) {
    let auth_server = Mock::start();
    let registry = Registry::on(topology).env("AUTH_SERVER_URL", &auth_server.url);
    let users = numbered("user", 300);
    block_on(registry.collection(SESSIONS).insert_many(users.iter().map(|user| session_row(user))));
    let gatepost = registry.serve();
    let mut connections: Vec<_> = users.iter().map(|_| gatepost.address.connect()).collect();
    for (connection, user) in connections.iter_mut().zip(&users) {
        connection.write(api().cookie(session_cookie(user)).to_bytes());
    }
    for (connection, user) in connections.iter_mut().zip(&users) {
        connection.read().allowed().user(user);
    }
    assert_eq!(auth_server.all_hits(), 0);

    // Each logout follows the first sight closely, which is when one could be missed.
    block_on(registry.collection(SESSIONS).delete_many(doc! {}));
    wait_until("no session is held", || metric(&gatepost, "gatepost_registry_sessions") == Some(0.0));
    gatepost.refuses(api().cookie(session_cookie(&users[0])), "bad_cookie");
}

/// The registry saves a credential under one token's claims, and looks it up under the other's.
#[test]
fn both_internal_tokens_name_the_sessions_subject() {
    let registry = Registry::new().release("1.29.0");
    let gatepost = registry.serve();
    let cookie = registry.sign_in("ann", doc! {});
    let key_of_the_vault = json!({"sub": "ann", "auth_method": "oauth2", "egress_user": "id-ann"});

    let for_app =
        internal_claims(&gatepost.allows(registry_api().cookie(&cookie)), "X-Internal-Token-Registry");
    assert_members(&for_app, key_of_the_vault.clone());
    assert_members(
        &for_app,
        json!({"aud": "mcp-registry-ui", "session_id": session_id("ann"), "groups": ["ops"]}),
    );

    let for_proxy = internal_claims(&gatepost.allows(call("now").cookie(&cookie)), "X-Internal-Token");
    assert_members(&for_proxy, key_of_the_vault);
    assert_members(
        &for_proxy,
        json!({"aud": "mcp-proxy", "server": "clock", "upstream_url": UPSTREAM, "scopes": ["clock-users"]}),
    );
    assert_lacks(&(gatepost.stdout() + &gatepost.stderr()), &[&session_id("ann")]);
}

#[test]
fn cookie_without_a_sound_row_is_no_session() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    for cookie in [
        session_cookie("nobody"),
        registry.sign_in("late", doc! {"expires_at": in_seconds(-1)}),
        registry.sign_in("nameless", doc! {"username": null}),
        registry.sign_in("odd", doc! {"groups": {"ops": true}}),
        tampered(&registry.sign_in("ann", doc! {})),
        // An id is text, and never part of a query.
        cookie(json!({"$ne": ""})),
    ] {
        gatepost.refuses(api().cookie(cookie), "bad_cookie");
    }
    assert_has(&gatepost.log_line("\"odd\""), &[SESSIONS, "malformed"]);
    gatepost.allows(api().cookie(session_cookie("ann")));
}

#[test]
fn session_in_use_ends_at_its_time() {
    let registry = Registry::new();
    let gatepost = registry.serve();
    let request = || api().cookie(session_cookie("ann"));
    // A slow machine may miss one short session, and then gets another.
    wait_until("a session is seen before it ends", || {
        registry.sign_in("ann", doc! {"expires_at": in_seconds(2)});
        gatepost.send(&request()).status == 200
    });
    gatepost.comes_to_refuse(request(), "bad_cookie");
}

#[test]
fn host_prefix_changes_the_cookies_name_and_signature() {
    let registry = Registry::new().env("SESSION_COOKIE_HOST_PREFIX", "true");
    let gatepost = registry.serve();
    let plain = registry.sign_in("ann", doc! {});
    let name = "__Host-mcp_gateway_session";
    let (signed, _) = plain.rsplit_once('.').unwrap();
    let prefixed =
        mint::with_salted_signature(&format!("mcp-gateway-session-cookie:{name}"), SECRET_KEY, signed);

    gatepost.allows(api().header("Cookie", format!("{name}={prefixed}"))).user("ann");
    gatepost.refuses(api().header("Cookie", format!("{name}={plain}")), "bad_cookie");
    gatepost.refuses(api().cookie(&plain), "no_credential");
}
