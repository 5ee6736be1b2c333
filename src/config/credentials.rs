//! Settings of the credentials that no identity provider stands behind.

use std::sync::Arc;

use http::HeaderName;
use url::Url;

use super::RegistrySettings;
use super::identity_providers::IdentityProviders;
use super::issuer::IssuerSettings;
use super::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE, MULTITENANT_NO_SECRET, PUBLIC_BIND};
use super::reader::section::Section;
use super::reader::values;
use super::static_keys::{self, StaticKeys};
use crate::util::clock::DAY;
use crate::util::secret::{Digest, Secret};

#[derive(Clone)]
pub struct CredentialSettings {
    /// The one that signs, then the previous one. Empty when cookies and self-signed tokens are off.
    pub secret_keys: Vec<Secret>,
    pub token_header: Option<HeaderName>,
    pub cookie_name: String,
    /// What the cookie is signed under, where that is not the default of its format.
    pub cookie_salt: Option<String>,
    pub cookie_max_age: u64,
    #[cfg(feature = "directory")]
    pub own_sessions: super::stateful::session::SessionSettings,
    pub remote_session: Option<RemoteSession>,
    pub static_keys: StaticKeys,
    pub federation_token: Option<Digest>,
    pub self_signed_issuer: String,
    pub self_signed_audience: String,
    pub pre_authenticated: Option<PreAuthenticated>,
    /// Every secret of ours that a client might send as a bearer, in use or not.
    pub own_secrets: Vec<Digest>,
}

#[derive(Clone)]
pub struct RemoteSession {
    pub url: Url,
    pub cache_seconds: u64,
}

#[derive(Clone)]
pub struct PreAuthenticated {
    pub headers: SsoHeaders,
    pub proxy_secret: Option<Digest>,
    pub primary: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SsoHeaders {
    Podium,
    Ditto,
}

impl CredentialSettings {
    pub(super) fn read(
        root: &Section,
        (issuers, identity_providers): (&[Arc<IssuerSettings>], &IdentityProviders),
        multi_tenant: bool,
        registry: &RegistrySettings,
    ) -> Self {
        let (current, previous) =
            (root.strong_secret("secret_key"), root.strong_secret("previous_secret_key"));
        if current.is_none() && previous.is_some() {
            root.report(
                "previous_secret_key",
                MISSING_VALUE,
                "needs secret_key (SECRET_KEY); set the new key there",
            );
        }
        let secret_keys: Vec<_> = current.into_iter().chain(previous).collect();
        let client_secrets = issuers.iter().filter_map(|issuer| issuer.client_secret.as_ref());
        let mut own_secrets: Vec<_> = secret_keys.iter().chain(client_secrets).map(Secret::digest).collect();

        let session = root.section("session");
        let cache_seconds = session.number("remote_cache_seconds", 5, 0..=3600);
        let remote_session =
            session.optional("remote_url", values::url).map(|url| RemoteSession { url, cache_seconds });
        if remote_session.is_some() && secret_keys.is_empty() {
            session.report(
                "remote_url",
                MISSING_VALUE,
                "needs secret_key (SECRET_KEY), which signs the cookie",
            );
        }
        if registry.reads_database() && remote_session.is_some() {
            session.warn("remote_url", "has no effect, as sessions are read from the registry's database");
        }
        if registry.reads_database() && secret_keys.is_empty() {
            root.warn(
                "secret_key",
                "is not set (SECRET_KEY), so no session counts and no internal token is minted",
            );
        }
        let mut cookie_name = session.with_default("cookie_name", "mcp_gateway_session", cookie_name);
        let mut cookie_salt = None;
        if registry.rules.as_ref().is_some_and(|rules| rules.cookie_host_prefix) {
            cookie_name.insert_str(0, "__Host-");
            cookie_salt = Some(format!("mcp-gateway-session-cookie:{cookie_name}"));
        }
        let self_signed = root.section("self_signed");
        let self_signed_issuer = self_signed.with_default("issuer", "mcp-auth-server", values::text);
        if let Some(issuer) =
            issuers.iter().find(|issuer| issuer.provider.issuers.contains(&self_signed_issuer))
        {
            self_signed.report(
                "issuer",
                CONFLICT,
                format!("issuers.{} has the same `iss`; change one", issuer.name),
            );
        }
        let header_name = |text: &str| text.parse().map_err(|_| "is not a header name".to_owned());
        let sso = root.section("pre_authenticated");
        Self {
            token_header: root.optional("token_header", header_name),
            cookie_name,
            cookie_salt,
            cookie_max_age: session.number("max_age_seconds", 28_800, 1..=400 * DAY),
            #[cfg(feature = "directory")]
            own_sessions: super::stateful::session::SessionSettings::read(&session),
            static_keys: StaticKeys::read(&root.section("static_keys"), &mut own_secrets),
            federation_token: federation_token(&root.section("federation"), &mut own_secrets),
            self_signed_audience: self_signed.with_default("audience", "mcp-registry", values::text),
            pre_authenticated: PreAuthenticated::read(
                &sso,
                identity_providers,
                multi_tenant,
                &mut own_secrets,
            ),
            secret_keys,
            remote_session,
            self_signed_issuer,
            own_secrets,
        }
    }
}

fn cookie_name(text: &str) -> Result<String, String> {
    // Cookie names and header names share one grammar.
    text.parse::<HeaderName>().map(|_| text.to_owned()).map_err(|_| "is not a cookie name".into())
}

fn federation_token(section: &Section, own_secrets: &mut Vec<Digest>) -> Option<Digest> {
    let token = section.secret("token");
    own_secrets.extend(token.iter().map(Secret::digest));
    if !section.boolean("enabled") {
        return None;
    }
    match &token {
        None => section.report(
            "enabled",
            MISSING_VALUE,
            "needs a token; set FEDERATION_STATIC_TOKEN, or turn it off",
        ),
        Some(token) => static_keys::check_token(section, "token", token)
            .unwrap_or_else(|why| section.report("token", INVALID_VALUE, why)),
    }
    token.as_ref().map(Secret::digest)
}

impl PreAuthenticated {
    fn read(
        section: &Section,
        identity_providers: &IdentityProviders,
        multi_tenant: bool,
        own_secrets: &mut Vec<Digest>,
    ) -> Option<Self> {
        let secret = section.secret("proxy_secret");
        own_secrets.extend(secret.iter().map(Secret::digest));
        let allow_public_bind = section.optional("allow_public_bind", values::boolean).unwrap_or(false);
        let primary = section
            .optional("primary", values::boolean)
            .unwrap_or(identity_providers.iter().next().is_none());
        let choices = [("podium", SsoHeaders::Podium), ("ditto", SsoHeaders::Ditto)];
        let headers = section.optional("headers", values::choice(&choices))?;

        let remedy = "set pre_authenticated.proxy_secret (PODIUM_TRUSTED_PROXY_SECRET)";
        match &secret {
            Some(secret) => static_keys::check_token(section, "proxy_secret", secret)
                .unwrap_or_else(|why| section.report("proxy_secret", INVALID_VALUE, why)),
            None if multi_tenant => {
                section.report(
                    "headers",
                    MULTITENANT_NO_SECRET,
                    format!("a header would pick the tenant; {remedy}"),
                );
            }
            None if !allow_public_bind => {
                let message = format!("any client could name itself; {remedy}, or pass --allow-public-bind");
                section.report("headers", PUBLIC_BIND, message);
            }
            None => section
                .warn("headers", "are believed with no secret; the proxy must clear the client's copies"),
        }
        if let Some(issuer) = identity_providers.iter().find(|issuer| issuer.primary && primary) {
            section.report("primary", CONFLICT, format!("{issuer} is primary too; set its primary = false"));
        }
        Some(Self { headers, proxy_secret: secret.as_ref().map(Secret::digest), primary })
    }
}
