//! Which refused checks send the browser to sign in.

use super::visitor::*;
use crate::kit::*;

fn navigation(url: &str) -> Request {
    let check = Request::get("/validate").header("X-Original-URL", url).header("X-Original-Method", "GET");
    check.header("Sec-Fetch-Mode", "navigate")
}

/// Where the sign-in that a 401 names would come back to.
#[track_caller]
fn comes_back_to(gatepost: &Gatepost, request: Request) -> Option<String> {
    let answer = gatepost.send(&request);
    assert_eq!(answer.status, 401, "{answer:?}");
    let address = answer.header("X-Auth-Redirect")?;
    assert!(address.starts_with("https://registry.test/oauth2/sign-in?"), "{address}");
    parameter(address, "redirect_uri")
}

#[test]
fn a_navigation_is_sent_to_sign_in_only_where_that_can_help() {
    let world = world("[[routes]]\npath = '/admin'\ngroups = ['ops']");
    let gatepost = world.serve();
    let page = "https://registry.test/a?b";
    let mut visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));
    let cookie = visitor.cookie();

    assert_eq!(comes_back_to(&gatepost, navigation(page)).as_deref(), Some(page));
    assert_eq!(comes_back_to(&gatepost, navigation(page).bearer("wrong")), None);
    assert_eq!(comes_back_to(&gatepost, original("GET", "/a?b")), None);
    assert_eq!(comes_back_to(&gatepost, navigation("https://registry.test/oauth2/sign-in")), None);
    let forbidden = navigation("https://registry.test/admin").cookie(&cookie);
    gatepost.refuses(forbidden, "group_missing").without("X-Auth-Redirect");

    visitor.get("/oauth2/logout").location(302);
    assert_eq!(comes_back_to(&gatepost, navigation(page).cookie(cookie)).as_deref(), Some(page));
    assert_eq!(comes_back_to(&World::new("").serve(), navigation(page)), None);
}

#[test]
fn another_host_is_returned_to_if_it_is_listed_and_gets_the_cookie() {
    let world = world("[login]\nreturn_origins = ['https://app.registry.test']");
    let app = "https://app.registry.test/a";
    assert_eq!(comes_back_to(&world.serve(), navigation(app)), None);

    let gatepost = world.env("SESSION_COOKIE_DOMAIN", "registry.test").serve();
    assert_eq!(comes_back_to(&gatepost, navigation(app)).as_deref(), Some(app));
    let unlisted = comes_back_to(&gatepost, navigation("https://evil.test/a"));
    assert_eq!(unlisted.as_deref(), Some("https://registry.test/a"));
}
