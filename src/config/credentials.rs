//! Settings of the credentials that come from no identity provider: cookies, self-signed tokens, static keys
//! and an SSO proxy's headers.

use std::sync::Arc;

use http::HeaderName;
use url::Url;

use super::RegistrySettings;
use super::identity_providers::IdentityProviders;
use super::issuer::IssuerSettings;
use super::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE, MULTITENANT_NO_SECRET, PUBLIC_BIND};
use super::reader::section::Section;
use super::reader::values;
use super::slips::switched_off;
use super::static_keys::{self, StaticKeys};
use crate::model::denial::{Denial, Reason};
use crate::util::clock::DAY;
use crate::util::secret::{Digest, Secret};

/// What gatepost needs to verify those credentials.
#[derive(Clone)]
pub struct CredentialSettings {
    /// `secret_key`, which signs, then `previous_secret_key`. Empty when cookies and self-signed tokens are
    /// off.
    pub secret_keys: Vec<Secret>,
    /// A reload found `secret_key` unusable, so the first of `secret_keys` is a random stand-in.
    is_secret_key_withdrawn: bool,
    /// `token_header`: the one header that holds the bearer. `None` is `X-Authorization`, or else
    /// `Authorization`.
    pub token_header: Option<HeaderName>,
    /// `session.cookie_name`, after `__Host-` where `registry.cookie_host_prefix` is on.
    pub cookie_name: String,
    /// The salt of the cookie's signature, where it is not itsdangerous's default.
    /// `registry.cookie_host_prefix` sets it.
    pub cookie_salt: Option<String>,
    /// `session.max_age_seconds`: how long after its signing a cookie counts.
    pub cookie_max_age: u64,
    /// The keys of `[session]` for the sessions that gatepost itself starts.
    #[cfg(feature = "directory")]
    pub own_sessions: super::stateful::session::SessionSettings,
    /// `session.remote_url`, if it is set.
    pub remote_session: Option<RemoteSession>,
    /// `[static_keys]`.
    pub static_keys: StaticKeys,
    /// The digest of `federation.token`, if `federation.enabled` is on.
    pub federation_token: Option<Digest>,
    /// `self_signed.issuer`: the `iss` of a self-signed token.
    pub self_signed_issuer: String,
    /// `self_signed.audience`: the `aud` of a self-signed token.
    pub self_signed_audience: String,
    /// `[pre_authenticated]`, if its `headers` is set.
    pub pre_authenticated: Option<PreAuthenticated>,
    /// The digest of every configured secret that a client might send as a bearer, in use or not. Such a
    /// bearer is never sent to a provider for introspection.
    pub own_secrets: Vec<Digest>,
}

/// The registry's auth server, which is asked about a cookie that holds only a session id.
#[derive(Clone)]
pub struct RemoteSession {
    /// `session.remote_url`: that server's `/validate`.
    pub url: Url,
    /// `session.remote_cache_seconds`: how long its answer is kept.
    pub cache_seconds: u64,
}

/// `[pre_authenticated]`: trust in the identity headers that an SSO proxy sets.
#[derive(Clone)]
pub struct PreAuthenticated {
    /// `headers`: which headers name the caller.
    pub headers: SsoHeaders,
    /// The digest of `proxy_secret`, which the proxy sends in `X-Podium-Proxy-Secret`.
    pub proxy_secret: Option<Digest>,
    /// `primary`: subjects go upstream bare, and not as `sso:<subject>`.
    pub primary: bool,
    /// Whether `primary` is written in the settings, and is not a default.
    pub is_primary_stated: bool,
}

/// The product whose pre-authentication headers the SSO proxy sets.
#[derive(Clone, Copy, PartialEq)]
pub enum SsoHeaders {
    Podium,
    Ditto,
}

impl CredentialSettings {
    /// Fails while `secret_key` is withdrawn. What its stand-in signs would pass at no other replica, and here
    /// only until the next reload.
    pub fn check_can_sign(&self) -> Result<(), Denial> {
        if self.is_secret_key_withdrawn {
            return Err(Reason::SigningFailed.because("secret_key is withdrawn"));
        }
        Ok(())
    }

    /// Reads the secret keys, `token_header`, and the table of each kind of credential.
    pub(super) fn read(
        root: &Section,
        issuers: &[Arc<IssuerSettings>],
        identity_providers: &IdentityProviders,
        multi_tenant: bool,
        registry: &RegistrySettings,
    ) -> Self {
        let secret_key = root.withdrawable(|| root.strong_secret("secret_key"));
        let is_secret_key_withdrawn = secret_key.is_none();
        let secret_keys =
            with_previous_key(root, secret_key.unwrap_or_else(|| root.stand_in_secret("secret_key")));
        let client_secrets = issuers.iter().filter_map(|issuer| issuer.client_secret.as_ref());
        let mut own_secrets: Vec<_> = secret_keys.iter().chain(client_secrets).map(Secret::digest).collect();

        let session = root.section("session");
        let remote_session = RemoteSession::read(&session, !secret_keys.is_empty(), registry);
        if registry.reads_database() && secret_keys.is_empty() {
            root.warn(
                "secret_key",
                "is not set (SECRET_KEY), so no session counts and no internal token is minted",
            );
        }
        let mut cookie_name = session.with_default("cookie_name", "mcp_gateway_session", parse_cookie_name);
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
            federation_token: root
                .withdrawable(|| read_federation_token(&root.section("federation"), &mut own_secrets))
                .flatten(),
            self_signed_audience: self_signed.with_default("audience", "mcp-registry", values::text),
            pre_authenticated: PreAuthenticated::read(
                &sso,
                identity_providers,
                multi_tenant,
                &mut own_secrets,
            ),
            secret_keys,
            is_secret_key_withdrawn,
            remote_session,
            self_signed_issuer,
            own_secrets,
        }
    }
}

/// `current`, then `previous_secret_key`.
fn with_previous_key(root: &Section, current: Option<Secret>) -> Vec<Secret> {
    let previous = root.withdrawable(|| root.strong_secret("previous_secret_key")).flatten();
    if current.is_none() && previous.is_some() {
        root.report(
            "previous_secret_key",
            MISSING_VALUE,
            "needs secret_key (SECRET_KEY); set the new key there",
        );
    }
    current.into_iter().chain(previous).collect()
}

/// A cookie's name is a token (RFC 6265, section 4.1.1), as a header's name is (RFC 9110, section 5.1).
fn parse_cookie_name(text: &str) -> Result<String, String> {
    text.parse::<HeaderName>().map(|_| text.to_owned()).map_err(|_| "is not a cookie name".into())
}

fn read_federation_token(section: &Section, own_secrets: &mut Vec<Digest>) -> Option<Digest> {
    let token = section.secret("token");
    own_secrets.extend(token.iter().map(Secret::digest));
    if token.is_some() {
        switched_off::check_unused_secret(section, "token", "FEDERATION_STATIC_TOKEN_AUTH_ENABLED");
    }
    if !section.boolean("enabled") {
        return None;
    }
    let Some(token) = token else {
        section.report(
            "enabled",
            MISSING_VALUE,
            "needs a token; set FEDERATION_STATIC_TOKEN, or turn it off",
        );
        return None;
    };
    if let Err(why) = static_keys::check_token(section, "token", &token) {
        section.report("token", INVALID_VALUE, why);
    }
    Some(token.digest())
}

impl RemoteSession {
    fn read(session: &Section, has_secret_key: bool, registry: &RegistrySettings) -> Option<Self> {
        let cache_seconds = session.number("remote_cache_seconds", 5, 0..=3600);
        let url = session.optional("remote_url", values::url)?;
        if !has_secret_key {
            session.report(
                "remote_url",
                MISSING_VALUE,
                "needs secret_key (SECRET_KEY), which signs the cookie",
            );
        }
        if registry.reads_database() {
            session.warn("remote_url", "has no effect, as sessions are read from the registry's database");
        }
        Some(Self { url, cache_seconds })
    }
}

impl PreAuthenticated {
    fn read(
        section: &Section,
        identity_providers: &IdentityProviders,
        multi_tenant: bool,
        own_secrets: &mut Vec<Digest>,
    ) -> Option<Self> {
        let secret = section.withdrawable(|| section.secret("proxy_secret"));
        own_secrets.extend(secret.iter().flatten().map(Secret::digest));
        let allow_public_bind = section.optional("allow_public_bind", values::boolean).unwrap_or(false);
        let has_no_provider = identity_providers.iter().next().is_none();
        let primary = section.optional("primary", values::boolean).unwrap_or(has_no_provider);
        let choices = [("podium", SsoHeaders::Podium), ("ditto", SsoHeaders::Ditto)];
        let headers = section.optional("headers", values::choice(&choices))?;

        // Without the secret that was meant to guard them, the headers are not believed at all.
        let secret = secret?;
        section
            .withdrawable(|| Self::check_secret(section, secret.as_ref(), multi_tenant, allow_public_bind))?;
        if primary && let Some(provider) = identity_providers.iter().find(|provider| provider.primary) {
            section.report(
                "primary",
                CONFLICT,
                format!("{provider} is primary too; set its primary = false"),
            );
        }
        Some(Self {
            headers,
            proxy_secret: secret.as_ref().map(Secret::digest),
            primary,
            is_primary_stated: !section.is_blank("primary"),
        })
    }

    fn check_secret(section: &Section, secret: Option<&Secret>, multi_tenant: bool, allow_public_bind: bool) {
        let remedy = "set pre_authenticated.proxy_secret (PODIUM_TRUSTED_PROXY_SECRET)";
        match secret {
            Some(secret) => {
                if let Err(why) = static_keys::check_token(section, "proxy_secret", secret) {
                    section.report("proxy_secret", INVALID_VALUE, why);
                }
            }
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
    }
}
