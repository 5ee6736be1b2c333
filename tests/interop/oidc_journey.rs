//! A person in Chromium signs in through nginx at a real OpenID provider, which is on another site.

use serde_json::json;

use crate::browser::Browser;
use crate::peer::{node, python};
use crate::proxy::{Kind, PROXY_SECRET, free_address};
use crate::python::assert_holds;
use crate::site::{Site, public_url};
use crate::support::mint::{COOKIE_NAME, SECRET_KEY};
use crate::support::process::Process;
use crate::support::{Request, Setup, wait_until};

const ACCOUNT_FIELD: &str = "[name=account]";
const UPSTREAM: &str = "From the upstream";

struct Journey {
    browser: Browser,
    site: Site,
    provider: Process,
    issuer: String,
}

impl Journey {
    fn start() -> Self {
        let listen = free_address();
        let provider = node("login-provider.js", &[&public_url(&listen), &format!("http://{listen}")]);
        let issuer = provider.log_line("listening on ").replace("listening on ", "http://");
        let settings = format!(
            "directory.url = 'sqlite://gatepost.db'\n[issuers.corp]\nissuer = '{issuer}'\naudience = 'registry'\n\
             login = true\nclient_id = 'site'\nclient_secret = 'secret of+the:site%'"
        );
        let setup = Setup::new().config(settings).env("SECRET_KEY", SECRET_KEY);
        let setup = setup.scopes("group_mappings: {clock-users: [clock-read], publishers: [publish]}");
        let site = Site::with_sign_in(Kind::Nginx("podium"), setup, listen);
        site.serve_page("/reports/a%20b");
        site.serve_page("/");
        Self { browser: Browser::start(), site, provider, issuer }
    }

    /// Fills in the provider's form.
    #[track_caller]
    fn sign_in_and_reach(&self, target: &str) {
        self.browser.type_into(ACCOUNT_FIELD, "u-ada\n");
        self.browser.arrives_at(&self.site.url(target));
    }

    #[track_caller]
    fn is_asked_to_sign_in_at(&self, target: &str) {
        self.browser.open(&self.site.url(target));
        assert!(
            self.browser.url().starts_with(&format!("{}/sign-in/", self.issuer)),
            "{}",
            self.browser.url()
        );
    }
}

fn api() -> Request {
    Request::get("/api/servers")
}

#[test]
fn a_person_signs_in_creates_a_token_and_signs_out() {
    let journey = Journey::start();
    let Journey { browser, site, .. } = &journey;
    let target = "/reports/a%20b?q=x%26y+z&next=%2F&%C3%A9";

    journey.is_asked_to_sign_in_at(target);
    assert_eq!(site.upstream.all_hits(), 0);
    journey.sign_in_and_reach(target);
    browser.shows(UPSTREAM);
    site.received("/reports/a%20b").has(&[
        ("X-User", "ada"),
        ("X-Auth-Method", "oauth2"),
        ("X-Groups", "clock-users publishers"),
        ("X-Scopes", "clock-read publish"),
        ("X-Podium-User-Sub", "u-ada"),
        ("X-Podium-User-Email", "ada@example.com"),
        ("X-Podium-Proxy-Secret", PROXY_SECRET),
    ]);
    let cookie = journey.browser.session_cookie();
    assert_holds(
        &python("read_cookie", json!([SECRET_KEY, cookie])),
        json!({"username": "ada", "auth_method": "oauth2", "groups": ["clock-users", "publishers"]}),
    );

    browser.open(&site.url("/oauth2/account"));
    assert_eq!(
        browser.run("return getComputedStyle(document.body).margin"),
        "0px",
        "the CSP admits the style"
    );
    // By keyboard: on past the hours and the first scope, to untick the second.
    browser.type_into("[name=description]", "My laptop\t\t\t \n");
    let token = browser.property("#new-token", "value");
    site.passes(api().bearer(&token)).has(&[("X-User", "ada"), ("X-Scopes", "clock-read")]);
    wait_until("the token has the focus", || browser.run("return document.activeElement.id") == "new-token");
    browser.click("#tokens [name=revoke]");
    browser.shows("You have no tokens");
    site.refuses(api().bearer(&token), 401, "auth.revoked");

    site.passes(api().cookie(&cookie));
    browser.click("a[href$='/logout']");
    browser.click("[name=logout]");
    browser.shows("You are signed out");
    assert_eq!((browser.cookie(COOKIE_NAME), browser.blocked()), (None, vec![]));
    site.refuses(api().cookie(&cookie), 401, "auth.revoked");
    journey.is_asked_to_sign_in_at(target);
}

#[test]
fn two_tabs_sign_in_at_once_and_each_comes_back_to_its_own_page() {
    let journey = Journey::start();
    let tabs = ["/?tab=1", "/?tab=2"].map(|target| {
        let tab = journey.browser.new_tab();
        journey.is_asked_to_sign_in_at(target);
        (tab, target)
    });

    for (tab, target) in &tabs {
        journey.browser.switch_to(tab);
        journey.sign_in_and_reach(target);
        journey.browser.shows(UPSTREAM);
    }
    journey.browser.switch_to(&tabs[0].0);
    assert_eq!(journey.browser.run("return fetch('/').then(answer => answer.status)"), 200);
}

#[test]
fn signing_out_at_the_provider_ends_the_session_here() {
    let journey = Journey::start();
    let Journey { browser, site, .. } = &journey;
    journey.is_asked_to_sign_in_at("/");
    journey.sign_in_and_reach("/");
    let cookie = journey.browser.session_cookie();
    let app = browser.new_tab();
    site.passes(api().cookie(&cookie));
    browser.open(&site.url("/"));
    let account = browser.new_tab();
    browser.open(&site.url("/oauth2/account"));

    browser.new_tab();
    browser.open(&format!("{}/session/end", journey.issuer));
    browser.click("[name=logout]");
    assert_eq!(journey.provider.log_line("back-channel"), "back-channel logout succeeded");

    site.refuses(api().cookie(&cookie), 401, "auth.revoked");
    browser.switch_to(&app);
    assert_eq!(browser.run("return fetch('/').then(answer => answer.status)"), 401);

    // The page that was left open still leads somewhere.
    browser.switch_to(&account);
    browser.click("#create-token");
    browser.click("a[href*='/oauth2/sign-in']");
    journey.sign_in_and_reach("/oauth2/account");
    browser.shows("You have no tokens");
}

#[test]
fn after_cancelling_a_person_can_try_again_for_the_same_page() {
    let journey = Journey::start();
    journey.is_asked_to_sign_in_at("/?page=7");

    journey.browser.click("[name=cancel]");
    journey.browser.shows("login.provider_refused");
    assert_eq!(journey.browser.cookie(COOKIE_NAME), None);

    journey.browser.click("a[href*='/oauth2/sign-in']");
    journey.sign_in_and_reach("/?page=7");
}
