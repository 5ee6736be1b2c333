//! gatepost with the provider `okta`, and what a browser does there.

use std::io::Read;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::read::DeflateDecoder;
use url::{Url, form_urlencoded};

use super::idp::*;
use crate::kit::*;
use crate::support::mint::COOKIE_NAME;

pub const FROM_FILE: &str = r#"idp_metadata_source = { type = "file", path = "idp.xml" }"#;
pub const HOME: &str = "https://registry.test/";

pub fn table(name: &str, source: &str) -> String {
    format!(
        "[saml.{name}]\n{source}\nidp_entity_id = '{ENTITY}'\nsp_client_id = '{AUDIENCE}'\ngroup_attribute_name = 'groups'\n"
    )
}

/// `more` continues the table of `okta`, the only provider of either kind.
pub fn world(more: &str) -> World {
    world_of(&(table("okta", FROM_FILE) + more))
}

pub fn world_of(config: &str) -> World {
    let mut world = World::new("");
    if std::env::var(POSTGRES).is_err() {
        // Beside the settings, the file lasts as long as the process does.
        world = world.env("GATEPOST_DIRECTORY__URL", "sqlite://gatepost.db");
    }
    let setup = world.setup.config(config).file("idp.xml", metadata(&[&KEY])).envs(&[
        ("GATEPOST_PUBLIC_URL", "https://registry.test"),
        ("GATEPOST_LIMITS__ANONYMOUS_REQUESTS_PER_SECOND", "10000"),
    ]);
    World { setup, ..world }
}

/// A sign-in that a browser has taken to the provider.
pub struct Begun {
    pub url: Url,
    pub id: String,
    pub cookie: String,
}

impl Begun {
    #[track_caller]
    pub fn from(redirect: &Response) -> Self {
        let url = location(redirect, 302);
        let id = between(&carried(&url, "SAMLRequest"), " ID=\"", "\"").to_owned();
        let line = set_cookie(redirect, "gatepost_login_").expect("a cookie");
        Self { url, id, cookie: line.split(';').next().unwrap().to_owned() }
    }

    /// A good response, but for what `change` does to its assertion before that is signed.
    pub fn response(&self, change: impl Fn(&str) -> String) -> String {
        response(Some(&self.id), &KEY.sign(&change(&assertion(Some(&self.id)))))
    }

    pub fn post(&self, response: &str) -> Request {
        let state = parameter(&self.url, "RelayState").expect("a RelayState");
        post(&[("SAMLResponse", &base64(response)), ("RelayState", &state)]).header("Cookie", &self.cookie)
    }
}

pub fn form(fields: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

pub fn post(fields: &[(&str, &str)]) -> Request {
    Request::new("POST", ROUTE).header("Content-Type", "application/x-www-form-urlencoded").body(form(fields))
}

pub fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

/// The message in a URL.
pub fn carried(url: &Url, name: &str) -> String {
    let deflated = STANDARD.decode(parameter(url, name).expect(name)).unwrap();
    let mut xml = String::new();
    DeflateDecoder::new(&*deflated).read_to_string(&mut xml).unwrap();
    xml
}

#[track_caller]
pub fn location(response: &Response, status: u16) -> Url {
    assert_eq!(response.status, status, "{response:?}");
    response.header("Location").expect("a Location").parse().unwrap()
}

pub fn set_cookie<'a>(response: &'a Response, prefix: &str) -> Option<&'a str> {
    let lines = response.headers.iter().filter(|(name, _)| name == "set-cookie");
    lines.map(|(_, line)| line.as_str()).find(|line| line.starts_with(prefix))
}

/// Asserts that the answer starts a session and leads to `address`. Gives the cookie's value.
#[track_caller]
pub fn session_in(response: &Response, address: &str) -> String {
    assert_eq!(location(response, 303).as_str(), address);
    between(set_cookie(response, COOKIE_NAME).expect("a session"), "=", ";").to_owned()
}

pub trait Browser {
    fn begin(&self) -> Begun;
    /// Asserts a failure page with that code, no session, and an audit line whose cause has those words.
    fn turns_down(&self, request: Request, code: &str, cause: &str);
    /// Gives the session's cookie.
    fn accepts(&self, answer: impl Fn(&Begun) -> String) -> String;

    #[track_caller]
    fn rejects(&self, cause: &str, answer: impl Fn(&Begun) -> String) {
        let begun = self.begin();
        self.turns_down(begun.post(&answer(&begun)), "login.rejected", cause);
    }

    #[track_caller]
    fn accepts_assertion(&self, change: impl Fn(&str) -> String) -> String {
        self.accepts(|begun| begun.response(&change))
    }

    #[track_caller]
    fn rejects_assertion(&self, cause: &str, change: impl Fn(&str) -> String) {
        self.rejects(cause, |begun| begun.response(&change));
    }

    #[track_caller]
    fn sign_in(&self) -> String {
        self.accepts_assertion(str::to_owned)
    }
}

impl Browser for Gatepost {
    #[track_caller]
    fn begin(&self) -> Begun {
        Begun::from(&self.send(&Request::get(&format!("{ROUTE}/redirect"))))
    }

    #[track_caller]
    fn turns_down(&self, request: Request, code: &str, cause: &str) {
        let status = match code {
            "login.attempt_expired" => 400,
            "login.provider_unavailable" => 503,
            _ => 403,
        };
        let causes = || {
            Vec::from_iter(self.audit().iter().filter_map(|line| Some(line["cause"].as_str()?.to_owned())))
        };
        let count = || causes().iter().filter(|logged| logged.contains(cause)).count();
        let before = count();
        let page = self.send(&request);
        assert_eq!(
            (page.status, page.header("X-Auth-Error")),
            (status, Some(code)),
            "wanted {cause}: {page:?}"
        );
        assert_eq!(page.header("Content-Type"), Some("text/html; charset=utf-8"));
        assert_eq!(set_cookie(&page, COOKIE_NAME), None);
        assert!(poll(|| (count() > before).then_some(())).is_some(), "no {cause:?} in {:#?}", causes());
    }

    #[track_caller]
    fn accepts(&self, answer: impl Fn(&Begun) -> String) -> String {
        let begun = self.begin();
        session_in(&self.send(&begun.post(&answer(&begun))), HOME)
    }
}
