//! Settings of browser sign-in.

use std::sync::Arc;

use url::Url;

use crate::config::issuer::provider_url;
use crate::config::reader::problem::{CONFLICT, MISSING_VALUE};
use crate::config::reader::section::Section;
use crate::config::reader::values;
use crate::config::{CredentialSettings, IssuerSettings, ProcessSettings, SignIn};
use crate::util::names;

/// The settings of gatepost as an OpenID Connect client of one issuer. An endpoint that is not
/// set comes from the issuer's discovery document.
pub struct LoginClient {
    /// The issuer's name on pages.
    pub display_name: Option<String>,
    /// The scopes to ask for. `openid` is always one of them (OIDC Core section 3.1.2.1).
    pub scopes: Vec<String>,
    pub authorization_url: Option<Url>,
    pub token_url: Option<Url>,
    pub end_session_url: Option<Url>,
}

impl LoginClient {
    /// Reads an issuer's table. `None` unless it has `login = true`; the other keys are checked anyway.
    pub(in crate::config) fn read(section: &Section, allow_http: bool) -> Option<Self> {
        let scope_lists =
            section.list("login_scopes", values::text).unwrap_or_else(|| vec!["profile email".into()]);
        let configured_scopes = scope_lists.iter().flat_map(|list| list.split_whitespace());
        let client = Self {
            display_name: section.optional("display_name", values::text),
            scopes: names::unique(["openid"].into_iter().chain(configured_scopes)),
            authorization_url: provider_url(section, "authorization_url", allow_http),
            token_url: provider_url(section, "token_url", allow_http),
            end_session_url: provider_url(section, "end_session_url", allow_http),
        };
        if !section.boolean("login") {
            return None;
        }
        if section.is_blank("client_id") {
            let message = "needs client_id, and client_secret unless the client is public";
            section.report("login", MISSING_VALUE, message);
        }
        Some(client)
    }
}

impl SignIn {
    /// Checks that sign-in has the other settings that it needs. `None` if no provider offers sign-in.
    pub(in crate::config) fn read(
        root: &Section,
        issuers: &[Arc<IssuerSettings>],
        process: &ProcessSettings,
        credentials: &CredentialSettings,
        public_url: Option<&str>,
    ) -> Option<Self> {
        let return_origins = root.section("login").list("return_origins", parse_origin).unwrap_or_default();
        let has_oidc_login = issuers.iter().any(|issuer| issuer.features.login.is_some());
        if !has_oidc_login && root.table_len("saml") == 0 {
            return None;
        }

        let report_missing = |key| root.report(key, MISSING_VALUE, "browser sign-in needs it; set it");
        if public_url.is_none() {
            report_missing("public_url");
        }
        if credentials.secret_keys.is_empty() {
            report_missing("secret_key");
        }
        if process.store.is_none() {
            report_missing("directory");
        }

        let public_url = Url::parse(public_url?).ok()?;
        let sessions = &credentials.own_sessions;
        if sessions.cookie_domain.is_some() && !sessions.cookie_domain_covers(&public_url) {
            let message = "is outside session.cookie_domain, so browsers would drop the cookie; change one";
            root.report("public_url", CONFLICT, message);
        }
        Some(Self {
            base: public_url.as_str().trim_end_matches('/').to_owned(),
            origins: [public_url].into_iter().chain(return_origins).collect(),
        })
    }
}

fn parse_origin(text: &str) -> Result<Url, String> {
    let url = values::url(text)?;
    if url.path() != "/" || url.query().is_some() || text.contains('*') {
        return Err("is not an origin; write https://app.example.com, with no path and no `*`".into());
    }
    Ok(url)
}
