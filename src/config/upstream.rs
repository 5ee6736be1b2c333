//! What an allow tells the upstream.

use std::sync::Arc;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair};
use http::HeaderName;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey};
use rustls_pki_types::PrivatePkcs8KeyDer;
use rustls_pki_types::pem::PemObject;

use super::issuer::IssuerSettings;
use super::reader::problem::{CONFLICT, INVALID_VALUE, MISSING_VALUE};
use super::reader::section::Section;
use super::reader::values;
use super::{RegistrySettings, Release};
use crate::model::header;
use crate::model::identity::Identity;
use crate::util::pattern;
use crate::util::secret::{Digest, Secret};

/// A smaller `internal_tokens.ttl_seconds` counts as this.
const MIN_INTERNAL_TOKEN_TTL_SECONDS: u64 = 5;

/// The headers and tokens that an allow carries.
#[derive(Clone)]
pub struct UpstreamSettings {
    /// `upstreams`: the sets of identity headers that are sent.
    pub header_sets: Vec<HeaderSet>,
    /// `upstream_groups`: patterns of the groups that are sent. `None` sends all.
    pub groups: Option<Vec<String>>,
    /// The names in every issuer's `headers`, sorted and without repeats.
    pub extra_headers: Vec<HeaderName>,
    /// `[internal_tokens]`.
    pub internal_tokens: InternalTokenSettings,
    /// `[assertion]`, if it is set.
    pub assertion: Option<AssertionSettings>,
}

/// The identity headers that one kind of upstream reads.
#[derive(Clone, Copy, PartialEq)]
pub enum HeaderSet {
    McpRegistry,
    Podium,
    Ditto,
}

/// `[internal_tokens]`: the short-lived tokens that the registry requires of its auth server.
#[derive(Clone, Copy)]
pub struct InternalTokenSettings {
    /// The digest of `marker_secret`, which the proxy sends in `X-Validate-Source-Secret`.
    pub marker_secret: Option<Digest>,
    /// `danger_mint_without_marker`: for releases whose nginx sends no marker.
    pub mint_without_marker: bool,
    /// `ttl_seconds`: a token's lifetime.
    pub ttl_seconds: u64,
}

/// `[assertion]`: a JWT about the caller, which an upstream can verify with gatepost's public key.
#[derive(Clone)]
pub struct AssertionSettings {
    /// `key`, which signs. `None` if a reload found it withdrawn, so that no caller can be asserted.
    pub key: Option<SigningKey>,
    /// `previous_key`, which is still published during a rotation.
    pub previous_key: Option<SigningKey>,
    /// `issuer`, or else `public_url`: the `iss` claim.
    pub issuer: String,
    /// `audience`: the `aud` claim.
    pub audience: String,
    /// `header`: the header that carries the assertion.
    pub header: HeaderName,
    /// `ttl_seconds`: an assertion's lifetime.
    pub ttl_seconds: u64,
}

/// A private key for signing JWTs, with its public half.
#[derive(Clone)]
pub struct SigningKey {
    /// `ES256` or `EdDSA`, according to the kind of key.
    pub algorithm: Algorithm,
    pub private: EncodingKey,
    /// The public key, as the JWKS publishes it.
    pub public: Jwk,
}

impl UpstreamSettings {
    /// The caller's groups that upstreams are told of.
    pub fn sent_groups<'a>(&'a self, identity: &'a Identity) -> impl Iterator<Item = &'a String> {
        let patterns = self.groups.as_deref();
        identity
            .groups
            .iter()
            .filter(move |group| patterns.is_none_or(|sent| pattern::any_matches(sent, group)))
    }

    /// Reads `upstreams`, `upstream_groups`, `[internal_tokens]` and `[assertion]`.
    pub(super) fn read(
        root: &Section,
        public_url: Option<String>,
        issuers: &[Arc<IssuerSettings>],
        registry: &RegistrySettings,
    ) -> Self {
        let sets = [
            ("mcp-registry", HeaderSet::McpRegistry),
            ("podium", HeaderSet::Podium),
            ("ditto", HeaderSet::Ditto),
        ];
        let mut extra_headers: Vec<_> =
            issuers.iter().flat_map(|issuer| &issuer.headers).map(|(name, _)| name.clone()).collect();
        extra_headers.sort_by(|one, other| one.as_str().cmp(other.as_str()));
        extra_headers.dedup();
        let default_sets: &[&str] =
            if registry.reads_database() { &["mcp-registry"] } else { &["mcp-registry", "podium"] };
        Self {
            header_sets: root.list_with_default("upstreams", default_sets, values::choice(&sets)),
            groups: root.list("upstream_groups", values::text),
            internal_tokens: InternalTokenSettings::read(&root.section("internal_tokens"), registry),
            assertion: AssertionSettings::read(&root.section("assertion"), public_url, &extra_headers),
            extra_headers,
        }
    }
}

impl InternalTokenSettings {
    fn read(section: &Section, registry: &RegistrySettings) -> Self {
        let marker_secret = section.withdrawable_secret("marker_secret").as_ref().map(Secret::digest);
        // These releases need the tokens, but their nginx has no marker to send.
        let has_no_marker = registry.has(Release::INTERNAL_TOKENS) && !registry.has(Release::TRUSTED_BODY);
        let mint_without_marker =
            section.with_default("danger_mint_without_marker", &has_no_marker.to_string(), values::boolean);
        if registry.has(Release::INTERNAL_TOKENS) && marker_secret.is_none() {
            let consequence = if mint_without_marker {
                "whoever can reach gatepost can have a token minted for any upstream"
            } else {
                "the registry gets no internal token for an MCP call, and refuses it"
            };
            section.warn(
                "marker_secret",
                &format!("is not set (AUTH_SERVER_NGINX_MARKER_SECRET), so {consequence}"),
            );
        }
        Self {
            marker_secret,
            mint_without_marker,
            ttl_seconds: section.number("ttl_seconds", 30, 1..=3600).max(MIN_INTERNAL_TOKEN_TTL_SECONDS),
        }
    }
}

impl AssertionSettings {
    fn read(section: &Section, public_url: Option<String>, extra_headers: &[HeaderName]) -> Option<Self> {
        let signing_key = |name| {
            let key = SigningKey::parse(&section.secret(name)?);
            if key.is_none() {
                let message =
                    "is not a P-256 or Ed25519 key in PKCS#8 PEM; `gatepost keygen --assertion` makes one";
                section.report(name, INVALID_VALUE, message);
            }
            key
        };
        let key = section.withdrawable(|| signing_key("key")).flatten();
        let previous_key = section.withdrawable(|| signing_key("previous_key")).flatten();
        let issuer = section.optional("issuer", values::base_url).or(public_url);
        let audience = section.optional("audience", values::text);
        let header = section.optional("header", header::parse_extra);
        let header = header.unwrap_or(HeaderName::from_static("x-gatepost-assertion"));
        let ttl_seconds = section.optional("ttl_seconds", values::number(1..=3600)).unwrap_or(60);
        if section.is_empty() {
            return None;
        }

        let has_key = !section.is_blank("key") || !section.is_blank("key_file");
        for (name, is_set) in
            [("key", has_key), ("issuer", issuer.is_some()), ("audience", audience.is_some())]
        {
            if !is_set {
                section.report(name, MISSING_VALUE, "the assertion needs it; set it, or remove [assertion]");
            }
        }
        if extra_headers.contains(&header) {
            section.report("header", CONFLICT, "an issuer's `headers` has this name too; change one");
        }
        Some(Self { key, previous_key, issuer: issuer?, audience: audience?, header, ttl_seconds })
    }
}

impl SigningKey {
    /// Parses a P-256 or Ed25519 private key in PKCS#8 PEM (RFC 7468, section 10).
    pub fn parse(pem: &Secret) -> Option<Self> {
        let document = PrivatePkcs8KeyDer::from_pem_slice(pem.expose().as_bytes()).ok()?;
        let der = document.secret_pkcs8_der();
        let (algorithm, private) = if EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, der).is_ok()
        {
            (Algorithm::ES256, EncodingKey::from_ec_der(der))
        } else {
            let pkcs8_v1 = Ed25519KeyPair::from_pkcs8(der).ok()?.to_pkcs8v1().ok()?;
            (Algorithm::EdDSA, EncodingKey::from_ed_der(pkcs8_v1.as_ref()))
        };
        let mut public = Jwk::from_encoding_key(&private, algorithm).ok()?;
        // The key id is the JWK thumbprint (RFC 7638, section 3), so that all replicas give one key the same id.
        public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256).ok()?);
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Some(Self { algorithm, private, public })
    }
}
