//! Several providers, and providers and sites at unusual addresses.

use super::visitor::*;
use crate::kit::*;
use crate::support::idp::{DISCOVERY, JWKS, USERINFO};

#[test]
fn the_chooser_is_skipped_for_one_provider() {
    let world = world(&format!("primary = true\n{}", Idp::start().table("machines")));
    let gatepost = world.serve();
    let mut visitor = Visitor::of(&gatepost);

    let login = format!("{SITE}/oauth2/login/corp?redirect_uri={}", encoded("https://registry.test/a?b"));
    visitor.get("/oauth2/sign-in?redirect_uri=/a%3Fb").leads_to(302, &login);
    for issuer in ["machines", &encoded(MARKUP)] {
        visitor.get(&format!("/oauth2/login/{issuer}")).failure(404, "registry.not_found");
    }
}

#[test]
fn the_chooser_offers_each_provider_and_their_users_stay_apart() {
    let (world, partner) = two_providers(&format!("display_name = {}", json!(MARKUP)));
    let gatepost = world.serve();
    let mut visitor = Visitor::of(&gatepost);

    let listed =
        json!([{"name": "corp", "display_name": "corp"}, {"name": "partner", "display_name": MARKUP}]);
    assert_eq!(visitor.get("/oauth2/providers").gives(200), json!({"providers": listed}));
    let page = visitor.get("/oauth2/sign-in?redirect_uri=/a").page(200);
    assert_has(&page, &[ESCAPED]);

    for (name, idp, subject) in [("corp", &world.idp, "u-1"), ("partner", &partner, "partner:u-1")] {
        let link = format!("{SITE}/oauth2/login/{name}?redirect_uri={}", encoded("https://registry.test/a"));
        assert_has(&page, &[&format!("href=\"{link}\"")]);
        let callback = idp.approve(&visitor.get(&link).location(302), json!({}));
        visitor.get(&callback).leads_to(303, "https://registry.test/a");
        gatepost.allows(visitor.check()).with("X-Podium-User-Sub", subject);
    }
    assert_has(&visitor.get("/oauth2/account").page(200), &[&format!("Signed in with {ESCAPED}")]);
}

#[test]
fn one_providers_code_never_goes_to_another() {
    let (world, partner) = two_providers("");
    let gatepost = world.serve();
    let mut visitor = Visitor::of(&gatepost);
    let callback = world.idp.approve(&visitor.begin("corp", "/"), json!({}));

    visitor.get(&callback.replace("/corp?", "/partner?")).failure(400, "login.attempt_expired");
    assert_eq!(partner.hits(TOKEN), 0);
    visitor.get(&callback).location(303);
}

#[test]
fn browsers_and_gatepost_may_reach_the_provider_at_different_addresses() {
    let world = world("");
    let inside = Idp::start();
    let outside = &world.idp.url;
    let url = &inside.url;
    inside.route_json(USERINFO, json!({"sub": "u-1", "groups": ["ops"]}));
    inside.route_json(DISCOVERY, merge(inside.discovery(), json!({"issuer": outside})));
    let settings = format!(
        "{}{LOGIN}authorization_url = '{outside}/in?realm=a'\nend_session_url = '{outside}/out'\n\
         discovery_url = '{url}{DISCOVERY}'\njwks_url = '{url}{JWKS}'\ntoken_url = '{url}{TOKEN}'\n\
         userinfo_url = '{url}{USERINFO}'",
        world.idp.table("corp")
    );
    let gatepost = world.setup.clone().config(settings).serve();
    let mut visitor = Visitor::of(&gatepost);

    let authorization = visitor.begin("corp", "/");
    assert!(authorization.starts_with(&format!("{outside}/in?realm=a&response_type=")), "{authorization}");
    visitor.get(&inside.approve(&authorization, json!({"iss": outside}))).location(303);
    gatepost.allows(visitor.check()).with("X-Groups", "ops");
    assert!(visitor.get("/oauth2/logout").location(302).starts_with(&format!("{outside}/out?")));
    assert_eq!(world.idp.all_hits(), 0);
}

#[test]
fn a_prefix_in_public_url_is_in_every_address() {
    let world = world("").env("GATEPOST_PUBLIC_URL", "https://registry.test/auth/");
    let gatepost = world.serve();
    let mut visitor = Visitor::of(&gatepost);

    let begun = visitor.get("/oauth2/login/corp");
    assert!(begun.attributes("gatepost_login_").unwrap().starts_with("Path=/auth/oauth2/;"), "{begun:?}");
    let callback = world.idp.approve(&begun.location(302), json!({}));
    let behind_the_proxy = callback.strip_prefix("https://registry.test/auth").expect("the prefix");
    visitor.get(behind_the_proxy).leads_to(303, "https://registry.test/auth/");
    let page = visitor.get("/oauth2/account").page(200);
    assert_has(&page, &["action=\"/auth/oauth2/account\"", "href=\"/auth/oauth2/logout\""]);
}
