//! A sign-in under way: its cookie, and the address that it comes back to.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::visitor::*;
use crate::kit::*;

const EXPIRED: &str = "login.attempt_expired";
const ATTEMPT: &str = "gatepost_login_";

#[test]
fn only_the_browser_that_began_can_finish_and_only_once() {
    let world = world("");
    let gatepost = world.serve();
    let replica = world.serve();
    let mut visitor = Visitor::of(&gatepost);
    let callback = world.idp.approve(&visitor.begin("corp", "/"), json!({}));
    let mut copy = Visitor { gatepost: &replica, ..visitor.clone() };

    let mut other = Visitor::of(&gatepost);
    other.begin("corp", "/");
    other.get(&callback).failure(400, EXPIRED);
    // Another attempt's value under this attempt's name.
    other.jar.0[0].0.clone_from(&visitor.jar.0[0].0);
    other.get(&callback).failure(400, EXPIRED);
    for state in ["", "&state=guessed"] {
        visitor.get(&format!("/oauth2/callback/corp?code=the-code{state}")).failure(400, EXPIRED);
    }
    assert_eq!(world.idp.hits(TOKEN), 0);

    visitor.get(&callback).location(303);
    copy.get(&callback).failure(400, EXPIRED);
    assert_cause(&replica, "completed before");
}

#[test]
fn an_attempt_lasts_ten_minutes_and_cannot_be_altered() {
    let world = world("");
    let gatepost = world.serve();
    let finish = |secret: &str, age: i64| {
        let mut visitor = Visitor::of(&gatepost);
        let callback = world.idp.approve(&visitor.begin("corp", "/"), json!({}));
        let value = &mut visitor.jar.0[0].1;
        *value = mint::sign_cookie(secret, value.rsplitn(3, '.').last().unwrap(), now() - age);
        visitor.get(&callback)
    };
    let own = format!("gatepost sign-in attempt{SECRET_KEY}");

    finish(&own, 540).location(303);
    finish(&own, 600).failure(400, EXPIRED);
    assert_cause(&gatepost, "10 minutes");
    // What signs a session's cookie does not sign an attempt's.
    finish(SECRET_KEY, 0).failure(400, EXPIRED);
    assert_cause(&gatepost, "not ours");
}

#[test]
fn a_callback_clears_only_its_own_attempt_on_any_replica() {
    let world = world("");
    let gatepost = world.serve();
    let replica = world.serve();
    let mut visitor = Visitor::of(&gatepost);
    let attributes = "Path=/oauth2/; Max-Age=600; HttpOnly; SameSite=Lax; Secure";
    assert_eq!(Visitor::of(&gatepost).get("/oauth2/login/corp").attributes(ATTEMPT), Some(attributes));
    let [first, failing, last] = ["/1", "/2", "/3"].map(|page| visitor.begin("corp", page));

    visitor.gatepost = &replica;
    visitor.get(&world.idp.approve(&failing, json!({"aud": "other"}))).failure(403, "login.rejected");
    for (url, page) in [(last, "/3"), (first, "/1")] {
        visitor.get(&world.idp.approve(&url, json!({}))).leads_to(303, &format!("{SITE}{page}"));
    }
    assert_eq!(Vec::from_iter(visitor.jar.0.iter().map(|(name, _)| name)), [COOKIE_NAME]);
}

#[test]
fn abandoned_attempts_give_way_by_number_and_by_size() {
    let world = world("");
    let gatepost = world.serve();
    let random = (0..120).map(|_| URL_SAFE_NO_PAD.encode(uuid::Uuid::new_v4())).collect::<String>();

    for (page, kept) in
        [("/".to_owned(), 10), (format!("/?{random:.1800}"), 2), (format!("/?{random:.2570}"), 1)]
    {
        let mut visitor = Visitor::of(&gatepost);
        let urls: Vec<_> = (0..14).map(|_| visitor.begin("corp", &page)).collect();
        let bytes: usize = visitor.jar.0.iter().map(|(name, value)| name.len() + value.len()).sum();
        let held = visitor.jar.0.len();
        assert!((kept..=10).contains(&held) && bytes < 6500, "{held} cookies of {bytes} bytes");

        visitor.get(&world.idp.approve(&urls[13 - held], json!({}))).failure(400, EXPIRED);
        visitor.get(&world.idp.approve(&urls[14 - held], json!({}))).leads_to(303, &format!("{SITE}{page}"));
    }
}

#[test]
fn a_sign_in_comes_back_to_this_site_or_a_listed_origin() {
    let world = world("[login]\nreturn_origins = ['https://app.example.com:8443']");
    let gatepost = world.serve();
    let too_long = format!("/page?{}", "q".repeat(2600));

    for (asked, reached) in [
        ("", "https://registry.test/"),
        ("/a%2Fb?c=%26&d=é#e", "https://registry.test/a%2Fb?c=%26&d=%C3%A9#e"),
        ("HTTPS://Registry.Test:443/a", "https://registry.test/a"),
        ("https://app.example.com:8443/a?b", "https://app.example.com:8443/a?b"),
        ("/.//evil.test", "https://registry.test//evil.test"),
        ("https://registry.test\\@evil.test", "https://registry.test/@evil.test"),
        ("/a\r\nSet-Cookie: b", "https://registry.test/aSet-Cookie:%20b"),
        (&too_long, "https://registry.test/page"),
    ] {
        let mut visitor = Visitor::of(&gatepost);
        let callback = world.idp.approve(&visitor.begin("corp", asked), json!({}));
        visitor.get(&format!("{callback}&redirect_uri=/other")).leads_to(303, reached);
    }
    for asked in [
        "https://evil.test/",
        "//evil.test",
        "/\\evil.test",
        "\\\\evil.test",
        "/\t/evil.test",
        " //evil.test",
        "http:evil.test",
        "http://registry.test/",
        "https://registry.test:8443/",
        "https://registry.test.evil.test/",
        "https://evilregistry.test/",
        "https://registry.test@evil.test/",
        "https://user@registry.test/",
        "https://app.example.com/",
        "https://sub.app.example.com:8443/",
        "javascript:alert(1)",
        "blob:https://registry.test/1",
    ] {
        for route in ["sign-in", "login/corp", "logout"] {
            let answer =
                Visitor::of(&gatepost).get(&format!("/oauth2/{route}?redirect_uri={}", encoded(asked)));
            assert_eq!(answer.attributes(ATTEMPT), None);
            let page = answer.without("Location").with("X-Auth-Error", "login.bad_return_address").page(400);
            assert_lacks(&page, &["evil"]);
        }
    }
}

#[test]
fn a_flood_of_sign_ins_is_slowed_while_sessions_go_on() {
    let world = world("").env("GATEPOST_LIMITS__ANONYMOUS_REQUESTS_PER_SECOND", "1");
    let gatepost = world.serve();
    let visitor = Visitor::signed_in(&gatepost, &world.idp, json!({}));

    let slowed =
        poll(|| Some(Visitor::of(&gatepost).get("/oauth2/login/corp")).filter(|one| one.status != 302));
    slowed.unwrap().with("Retry-After", "1").failure(429, "request.rate_limited");
    gatepost.allows(visitor.check());
}
