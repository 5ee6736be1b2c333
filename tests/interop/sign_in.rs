//! The table's cases for browser sign-in, run through each of the six set-ups.

use serde_json::json;
use url::Url;

use crate::proxy::{Kind, free_address};
use crate::site::{NAMED_KEY, Site, all_credentials, forge};
use crate::support::login::{Jar, LOGIN, Login, parameter};
use crate::support::mint::COOKIE_NAME;
use crate::support::{Idp, Request, Setup};

for_every_proxy![
    a_navigation_signs_in_and_comes_back_to_its_exact_url,
    only_gatepost_decides_who_is_sent_to_sign_in,
    the_sign_in_paths_are_the_upstreams_until_the_operator_opts_in,
];

const MISSING: &str = "auth.missing_credentials";

pub fn setup(idp: &Idp) -> Setup {
    idp.offer_login();
    let settings = format!("directory.url = 'sqlite://gatepost.db'\n{}{LOGIN}", idp.table("corp"));
    all_credentials()
        .without_env("GATEPOST_ISSUERS__CORP__ISSUER")
        .scopes("group_mappings: {publishers: [publish]}")
        .config(settings)
}

fn navigation(target: &str) -> Request {
    Request::get(target).header("Sec-Fetch-Mode", "navigate")
}

fn a_navigation_signs_in_and_comes_back_to_its_exact_url(kind: Kind) {
    let idp = Idp::start();
    let site = Site::with_sign_in(kind, setup(&idp), free_address());
    let groups: Vec<_> = (0..100).map(|_| uuid::Uuid::new_v4().to_string()).collect();
    let long = format!("/search?q={}", "%2F".repeat(840));

    for target in ["/ui/a%2Fb%20c.html?x=1&y=%26+%C3%A9&redirect_uri=//a.example&$host", &long] {
        let mut jar = Jar::default();
        let mut follow = |url: &str| {
            assert!(url.starts_with(&site.url("/")), "{url}");
            let url = Url::parse(url).expect("a URL");
            let response = site.blocks(jar.attach(navigation(&url[url::Position::BeforePath..])));
            jar.keep(&response);
            assert!(matches!(response.status, 302 | 303), "{response:?}");
            response.header("location").expect("an address").to_owned()
        };
        let chooser = follow(&site.url(target));
        let login = follow(&chooser);
        let callback = idp.approve(&follow(&login), json!({"groups": groups}));
        assert_eq!(follow(&callback), site.url(target));

        let cookie = jar.get(COOKIE_NAME).expect("a session").to_owned();
        site.passes(navigation(target).cookie(&cookie))
            .has(&[("X-User", "u-1"), ("X-Groups", &groups.join(" "))]);

        let logout = Request::new("POST", "/oauth2/logout").header("Origin", site.url("")).body("");
        let at_provider = site.blocks(logout.cookie(&cookie));
        assert!(parameter(at_provider.header("location").expect("an address"), "id_token_hint").is_some());
        site.refuses(Request::get(target).cookie(&cookie), 401, "auth.revoked");
    }
}

fn only_gatepost_decides_who_is_sent_to_sign_in(kind: Kind) {
    let idp = Idp::start();
    let site = Site::with_sign_in(kind, setup(&idp), free_address());
    let claiming = |request: Request| {
        let request = request.header("X-Auth-Redirect", "https://forged.example/");
        forge(request.header("Location", "https://forged.example/"), "-")
    };
    let wants_html = || Request::get("/api/ui").header("Accept", "text/html");

    for request in
        [navigation("/api/ui"), wants_html(), navigation("/api/ui").header("Host", "forged.example")]
    {
        let response = site.blocks(claiming(request));
        let address = response.header("location").unwrap_or_default();
        assert!(response.status == 302 && address.starts_with(&site.url("/oauth2/sign-in?")), "{response:?}");
        assert_eq!(parameter(address, "redirect_uri"), Some(site.url("/api/ui")));
    }
    for (request, code) in [
        (Request::get("/api/ui").header("Accept", "application/json"), MISSING),
        (wants_html().header("Sec-Fetch-Mode", "cors"), MISSING),
        (Request { method: "POST".into(), ..navigation("/api/ui") }.body(""), MISSING),
        (navigation("/api/ui").bearer("not-a-key"), "auth.untrusted_token"),
    ] {
        assert_eq!(site.refuses(claiming(request), 401, code).header("location"), None);
    }
    site.passes(claiming(navigation("/api/ui").bearer(NAMED_KEY)));

    // Only those two folders are gatepost's, however a path is spelled.
    for path in ["/oauth2/none", "/login/none"] {
        site.refuses(Request::get(path), 404, "request.unknown_route");
    }
    for path in ["/login", "/oauth2x/providers", "/x/oauth2/providers", "/validate", "/health"] {
        site.refuses(Request::get(path), 401, MISSING);
    }
    for path in ["/oauth2/../health", "/oauth2/%2e%2e/health", "/login/..%2Fhealth"] {
        assert!(matches!(site.blocks(Request::get(path)).status, 400..=404), "{path}");
    }
}

fn the_sign_in_paths_are_the_upstreams_until_the_operator_opts_in(kind: Kind) {
    let idp = Idp::start();
    let site = Site::start(
        kind,
        setup(&idp).env("GATEPOST_PUBLIC_URL", "http://localhost").env("GATEPOST_PATHS__API", "/"),
    );

    for path in ["/oauth2/providers", "/login/form"] {
        site.refuses(Request::get(path), 401, MISSING);
        site.passes(Request::get(path).bearer(NAMED_KEY));
    }
    // A browser is not sent round in circles.
    assert_eq!(site.blocks(navigation("/ui")).status, 302);
    site.refuses(navigation("/oauth2/sign-in?redirect_uri=%2Fui"), 401, MISSING);
}
