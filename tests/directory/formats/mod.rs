//! A store of each released version opens whole. `N.sql` is its dump, and `N.json` what its users were given.
//! Neither ever changes.

use crate::kit::*;
use crate::saml::{idp as saml_idp, site as saml};
use crate::sign_in::visitor::{self, CLIENT, Page, form, parameter};

struct Released {
    world: World,
    gatepost: Gatepost,
    given: Value,
}

fn world() -> World {
    let okta = saml::table("okta", saml::FROM_FILE) + &format!("slo_url = '{}'", saml_idp::ACS);
    let mut world = visitor::world(&format!("exchange = true\nprimary = true\n{okta}")).multi_tenant();
    world.setup = world.setup.file("idp.xml", saml_idp::metadata(&[&saml_idp::KEY]));
    world
}

impl Released {
    fn version_1() -> Self {
        let world = world();
        world.store.sql(include_str!("1.sql"));
        // Only so that they have not run out since.
        world.store.sql(&format!("UPDATE grants SET expires = {0} + 3600, last_used = {0}", now()));
        Self { gatepost: world.serve(), world, given: serde_json::from_str(include_str!("1.json")).unwrap() }
    }

    fn session(&self, name: &str) -> String {
        cookie(self.given["sessions"][name].clone())
    }

    fn key(&self, name: &str) -> Request {
        api().bearer(self.given["keys"].text_at(name))
    }

    fn minted(&self, name: &str) -> Request {
        let claims = merge(self.given["tokens"][name].clone(), json!({"exp": now() + 3600}));
        api().bearer(mint::hs256(SECRET_KEY, &claims))
    }

    fn at_corp(&self, subject: &str, changes: Value) -> Request {
        api().bearer(self.world.token(subject, changes))
    }
}

#[test]
fn credentials_of_version_1_count_as_they_did() {
    let old = Released::version_1();
    let gatepost = &old.gatepost;
    for check in [api().cookie(old.session("oidc")), old.minted("live")] {
        gatepost.allows(check).with("X-Podium-User-Sub", "u-1").with("X-Groups", "dev ops");
    }
    gatepost.allows(api().cookie(old.session("saml"))).with("X-Podium-User-Sub", "okta:ada@example.com");
    gatepost.allows(old.key("exchanged")).with("X-Podium-User-Sub", "u-1").with("X-Scopes", "read write");
    gatepost.allows(old.key("registered")).with("X-User", "agent:sync");
    for ended in [api().cookie(old.session("ended")), old.key("replaced"), old.minted("ended")] {
        gatepost.refuses(ended, "revoked");
    }
}

#[test]
fn a_token_of_version_1_loses_a_group_that_its_user_leaves() {
    let old = Released::version_1();
    let ops = old.given["replies"]["GET /scim/v2/Groups"]["Resources"][0].text_at("id");
    let scim_token = old.given["keys"].text_at("scim");
    old.gatepost.call(&scim_token, &format!("DELETE /scim/v2/Groups/{ops}"), Value::Null).gives(204);
    old.gatepost.allows(old.minted("live")).with("X-Groups", "dev").with("X-Scopes", "read build");
}

#[test]
fn users_of_version_1_stand_as_they_did() {
    let old = Released::version_1();
    let gatepost = &old.gatepost;
    let then = json!({"iat": old.given["time"]});
    // Bound by her name, which is now no one else's way in.
    gatepost.allows(old.at_corp("u-1", json!({"preferred_username": "renamed"}))).with("X-Groups", "ops");
    gatepost.allows(old.at_corp("u-9", json!({"preferred_username": "Zoë"}))).with("X-Groups", "");
    gatepost.allows(old.at_corp("u-unbound", json!({}))).with("X-Groups", "ops");
    gatepost.refuses(old.at_corp("u-inactive", json!({})), "user_inactive");
    for subject in ["u-deleted", "u-logged-out"] {
        gatepost.refuses(old.at_corp(subject, then.clone()), "revoked");
        gatepost.allows(old.at_corp(subject, json!({})));
    }
    gatepost.refuses(old.at_corp("u-1", json!({"org_id": "acme"})), "not_provisioned");
    gatepost.refuses(old.at_corp("u-1", json!({"org_id": "closed"})), "unknown_tenant");
}

#[test]
fn documents_of_version_1_read_as_they_did() {
    let old = Released::version_1();
    let replies = old.given["replies"].as_object().unwrap();
    assert_eq!(replies.len(), 5);
    for (route, reply) in replies {
        let bearer = if route.contains("/scim/v2") { &old.given["keys"].text_at("scim") } else { ROOT_KEY };
        assert_eq!(&old.gatepost.call(bearer, route, Value::Null).gives(200), reply, "{route}");
    }
    let filtered = |filter| {
        let route = format!("GET /scim/v2/{filter}").replace(" eq ", "%20eq%20").replace('\'', "%22");
        old.gatepost.call(&old.given["keys"].text_at("scim"), &route, Value::Null).gives(200)
    };
    for filter in ["Users?filter=displayName eq 'z'", "Groups?filter=displayName eq 'OPS'"] {
        assert_eq!(filtered(filter)["totalResults"], 1, "{filter}");
    }
}

#[test]
fn sessions_of_version_1_sign_out_at_their_provider() {
    let old = Released::version_1();
    let sign_out = |name| old.gatepost.send(&Request::get("/oauth2/logout").cookie(old.session(name)));
    let hint = parameter(&sign_out("oidc").location(302), "id_token_hint").unwrap();
    assert_members(&claims_of(&hint), json!({"sub": "u-1", "sid": "first"}));
    let request = saml::carried(&saml::location(&sign_out("saml"), 302), "SAMLRequest");
    assert_has(&request, &[">ada@example.com<", "SessionIndex>first<"]);
}

#[test]
fn providers_end_sessions_of_version_1() {
    let index = "<samlp:SessionIndex>first</samlp:SessionIndex>";
    for (named, index) in [(json!({"sub": null, "sid": "first"}), index), (json!({"sub": "u-1"}), "")] {
        let old = Released::version_1();
        let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
        let token = old.world.token("", merge(json!({"aud": CLIENT, "jti": "j", "events": events}), named));
        old.gatepost
            .send(&form("/oauth2/backchannel-logout/corp", &format!("logout_token={token}")))
            .gives(200);
        let content = format!("<saml:NameID>ada@example.com</saml:NameID>{index}");
        let request = saml_idp::KEY.sign(&saml_idp::message("LogoutRequest", "", &content));
        old.gatepost.send(&saml::post(&[("SAMLRequest", &saml_idp::base64(request))])).location(303);
        for name in ["oidc", "saml"] {
            old.gatepost.refuses(api().cookie(old.session(name)), "revoked");
        }
    }
}
