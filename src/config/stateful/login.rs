//! Settings of browser sign-in.

use std::sync::Arc;

use url::Url;

use crate::config::issuer::provider_url;
use crate::config::reader::problem::MISSING_VALUE;
use crate::config::reader::section::Section;
use crate::config::reader::values;
use crate::config::{CredentialSettings, IssuerSettings, ProcessSettings, SignIn};

/// gatepost as an OpenID Connect client of one issuer.
pub struct LoginClient {
    pub display_name: Option<String>,
    pub scopes: Vec<String>,
    pub authorization_url: Option<Url>,
    pub token_url: Option<Url>,
    pub end_session_url: Option<Url>,
}

impl LoginClient {
    pub(in crate::config) fn read(section: &Section, allow_http: bool) -> Option<Self> {
        let scopes =
            section.list("login_scopes", values::text).unwrap_or_else(|| vec!["profile email".into()]);
        let client = Self {
            display_name: section.optional("display_name", values::text),
            scopes: crate::util::names::unique(
                ["openid"].into_iter().chain(scopes.iter().flat_map(|text| text.split_whitespace())),
            ),
            authorization_url: provider_url(section, "authorization_url", allow_http),
            token_url: provider_url(section, "token_url", allow_http),
            end_session_url: provider_url(section, "end_session_url", allow_http),
        };
        let is_on = section.boolean("login");
        if is_on && section.is_blank("client_id") {
            section.report(
                "login",
                MISSING_VALUE,
                "needs client_id, and client_secret unless the client is public",
            );
        }
        is_on.then_some(client)
    }
}

impl SignIn {
    pub(in crate::config) fn read(
        root: &Section,
        issuers: &[Arc<IssuerSettings>],
        (process, credentials): (&ProcessSettings, &CredentialSettings),
        public_url: Option<&str>,
    ) -> Option<Self> {
        let origin = |text: &str| match values::url(text)? {
            url if url.path() == "/" && url.query().is_none() && !text.contains('*') => Ok(url),
            _ => Err("is not an origin; write https://app.example.com, with no path and no `*`".into()),
        };
        let others = root.section("login").list("return_origins", origin).unwrap_or_default();
        if root.table_len("saml") == 0 && !issuers.iter().any(|issuer| issuer.features.login.is_some()) {
            return None;
        }
        for (key, is_set) in [
            ("public_url", public_url.is_some()),
            ("secret_key", !credentials.secret_keys.is_empty()),
            ("directory", process.store.is_some()),
        ] {
            if !is_set {
                root.report(key, MISSING_VALUE, "browser sign-in needs it; set it");
            }
        }
        let own = Url::parse(public_url?).ok()?;
        if credentials.own_sessions.cookie_domain.is_some() && !credentials.own_sessions.cookie_reaches(&own)
        {
            let message = "is outside session.cookie_domain, so browsers would drop the cookie; change one";
            root.report("public_url", crate::config::reader::problem::CONFLICT, message);
        }
        Some(Self {
            base: own.as_str().trim_end_matches('/').to_owned(),
            origins: [own].into_iter().chain(others).collect(),
        })
    }
}
