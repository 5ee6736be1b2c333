//! A person in Chromium signs in through nginx at SimpleSAMLphp, which is on another site.
//!
//! Each side is set up from the other's metadata, and signs all that it sends.

use rcgen::{CertificateParams, KeyPair, PKCS_RSA_SHA256};
use serde_json::json;

use crate::browser::Browser;
use crate::peer::{command, in_repository, python};
use crate::proxy::{Kind, free_address};
use crate::python::assert_holds;
use crate::site::{Site, public_url};
use crate::support::mint::{COOKIE_NAME, SECRET_KEY};
use crate::support::process::Process;
use crate::support::{Request, Setup, wait_until};

const ROUTE: &str = "/login/default/saml/corp";
const ADA: &str = "ada@example.com";

struct Journey {
    browser: Browser,
    site: Site,
    _provider: Process,
    provider_url: String,
}

impl Journey {
    /// `more` continues the provider's table.
    fn start(more: &str) -> Self {
        let listen = free_address();
        let provider_address = free_address();
        let site_url = public_url(&listen);
        let provider_url = format!("http://{provider_address}");
        let setup = Setup::new().env("SECRET_KEY", SECRET_KEY).config(format!(
            "directory.url = 'sqlite://gatepost.db'\nlimits.provider_seconds = 30\n[saml.corp]\n\
             idp_metadata_source = {{ type = 'url', url = '{provider_url}/saml2/idp/metadata.php' }}\n\
             idp_entity_id = 'urn:test:simplesamlphp'\nsp_client_id = 'urn:test:site'\nslo_url = '{site_url}{ROUTE}'\n\
             signing_keypair = {{ public_cert_file = 'site.crt', private_key_file = 'site.key' }}\n\
             technical_contact_email = 'ops@example.com'\ngroup_attribute_name = 'groups'\n{more}"
        ));
        for name in ["idp", "site"] {
            let key = KeyPair::generate_for(&PKCS_RSA_SHA256).expect("a key");
            let certificate = CertificateParams::default().self_signed(&key).expect("a certificate");
            setup.write(&format!("{name}.crt"), certificate.pem());
            setup.write(&format!("{name}.key"), key.serialize_pem());
        }
        let mut php = command("php");
        php.args(["-q", "-S", &provider_address.to_string(), "-t", "/usr/share/simplesamlphp/www"]);
        php.env("SIMPLESAMLPHP_CONFIG_DIR", in_repository("tests/interop/peers/simplesamlphp"));
        php.env("STATE_DIR", setup.path("")).env("BASE_URL", &provider_url);
        let provider = Process::spawn(php);

        let setup = setup.scopes("group_mappings: {clock-users: [clock-read], publishers: [publish]}");
        let site = Site::with_sign_in(Kind::Nginx("podium"), setup.clone(), listen);
        setup.write("gatepost.xml", site.blocks(Request::get(&format!("{ROUTE}/metadata"))).body);
        site.serve_page("/reports/a%20b");
        site.serve_page("/");
        wait_until("SimpleSAMLphp listens", || provider_address.try_connect().is_ok());
        Self { browser: Browser::start(), site, _provider: provider, provider_url }
    }

    #[track_caller]
    fn is_asked_to_sign_in_at(&self, target: &str) {
        self.browser.open(&self.site.url(target));
        self.browser.shows("Enter your username and password");
        assert!(self.browser.url().starts_with(&self.provider_url), "{}", self.browser.url());
    }

    #[track_caller]
    fn give_password(&self) {
        self.browser.type_into("#username", "ada");
        self.browser.type_into("#password", "right\n");
    }

    /// Gives the session's cookie.
    #[track_caller]
    fn reaches(&self, target: &str) -> String {
        self.browser.arrives_at(&self.site.url(target));
        self.browser.shows("From the upstream");
        self.browser.session_cookie()
    }
}

fn api() -> Request {
    Request::get("/api/servers")
}

#[test]
fn a_person_signs_in_creates_a_token_and_signs_out() {
    let journey = Journey::start("");
    let Journey { browser, site, .. } = &journey;
    let target = "/reports/a%20b?q=x%26y+z&next=%2F&%C3%A9";

    journey.is_asked_to_sign_in_at(target);
    assert_eq!(site.upstream.all_hits(), 0);
    journey.give_password();
    let cookie = journey.reaches(target);
    site.received("/reports/a%20b").has(&[
        ("X-User", ADA),
        ("X-Auth-Method", "oauth2"),
        ("X-Groups", "clock-users publishers"),
        ("X-Scopes", "clock-read publish"),
        ("X-Podium-User-Sub", ADA),
        ("X-Podium-User-Email", ADA),
    ]);
    assert_holds(
        &python("read_cookie", json!([SECRET_KEY, cookie])),
        json!({"username": ADA, "auth_method": "oauth2", "groups": ["clock-users", "publishers"]}),
    );

    browser.open(&site.url("/oauth2/account"));
    browser.type_into("[name=description]", "My laptop\n");
    let token = browser.property("#new-token", "value");
    site.passes(api().bearer(&token)).has(&[("X-User", ADA), ("X-Scopes", "clock-read publish")]);

    site.passes(api().cookie(&cookie));
    browser.click("a[href$='/logout']");
    browser.shows("You are signed out");
    assert_eq!((browser.cookie(COOKIE_NAME), browser.blocked()), (None, vec![]));
    site.refuses(api().cookie(&cookie), 401, "auth.revoked");
    // So the provider's session is over too.
    journey.is_asked_to_sign_in_at(target);
}

#[test]
fn the_providers_post_is_cross_site_so_a_lax_cookie_would_not_do() {
    let journey = Journey::start("");
    let Journey { browser, site, .. } = &journey;
    let at_provider = browser.new_tab();
    journey.is_asked_to_sign_in_at("/");
    browser.new_tab();
    browser.open(&site.url("/login/none"));
    assert_eq!(browser.make_cookies_lax(), 1);

    browser.switch_to(&at_provider);
    journey.give_password();
    browser.shows("login.attempt_expired");
    browser.click("a[href*='/oauth2/sign-in']");
    journey.reaches("/");
}

#[test]
fn the_provider_starts_a_session_and_ends_it() {
    let journey = Journey::start("allow_idp_initiated = true");
    let Journey { browser, site, provider_url, .. } = &journey;
    let start = "spentityid=urn:test:site&RelayState=/%3Ffrom%3Dportal";
    browser.open(&format!("{provider_url}/saml2/idp/SSOService.php?{start}"));
    journey.give_password();
    let cookie = journey.reaches("/?from=portal");
    site.passes(api().cookie(&cookie));

    let done = format!("{provider_url}/logout.php");
    browser.open(&format!("{provider_url}/saml2/idp/SingleLogoutService.php?ReturnTo={done}"));
    browser.arrives_at(&done);
    site.refuses(api().cookie(&cookie), 401, "auth.revoked");
}
