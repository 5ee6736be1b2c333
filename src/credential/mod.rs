//! The credential chain: which credential a request has, and whom it proves.
//!
//! [`Chain::authenticate`] tries the kinds in a fixed order, and each kind has a file. A verifier makes a
//! [`VerifiedIdentity`]. The chain turns that into a [`Caller`], caches it, and asks the directory about it.

mod admission;
mod bearer;
mod cache;
mod caller;
mod cookie;
pub mod directory;
mod directory_check;
mod federation;
#[cfg(feature = "directory")]
mod id_token;
mod idp_token;
mod issued;
mod itsdangerous;
mod pre_authenticated;
pub mod registry;
mod registry_user;
mod remote_session;
mod self_signed;
mod service_token;
mod static_key;

use std::collections::HashSet;
use std::sync::Arc;

use http::HeaderMap;

use self::bearer::Bearer;
use self::cache::TokenCache;
#[cfg(feature = "directory")]
pub use self::caller::Attestation;
pub use self::caller::{Caller, VerifiedIdentity};
use self::directory::DirectoryLookup;
use self::directory_check::UncheckedCaller;
#[cfg(feature = "directory")]
pub use self::id_token::IdToken;
pub use self::itsdangerous::CookieSigner;
use self::registry::RegistryLookup;
pub use self::registry_user::{RegistryUser, TokenTerms};
pub use self::service_token::UsedServiceTokens;
use crate::config::Settings;
use crate::issuer::{Issuer, Issuers, Subjects};
use crate::jose::jwt::Jwt;
use crate::jose::shared_key::SharedKey;
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::identity::{CredentialKind, Identity};
use crate::render::Renderer;
use crate::util::clock::Timestamp;
use crate::util::secret::{ByDigest, Digest, DigestMap};

/// What one step of the chain made of a request. A step for a credential with a user behind it gives an
/// [`UncheckedCaller`], which only [`Chain::apply_directory`] turns into a caller that the chain can return.
enum Outcome<C = Arc<Caller>> {
    /// The step does not accept the request, so the next one is tried. Holds what was wrong, if anything was.
    NotApplicable(Option<Denial>),
    /// The step accepts the credential, which ends the chain.
    Verified(C),
    /// The credential is of this step's kind and is refused, which ends the chain too.
    Rejected(Denial),
}

/// What kind of path a request is for. Some credentials count only on some kinds.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct PathKind {
    /// It is under `paths.api`, where static keys count.
    pub api: bool,
    /// It is under `paths.federation`, where the federation token counts.
    pub federation: bool,
    /// MCP rules apply to it.
    pub mcp: bool,
    /// It leads to an A2A agent, to which `Authorization` belongs.
    pub agent: bool,
}

/// What the chain uses, and the snapshot owns.
pub struct ChainDependencies {
    pub settings: Arc<Settings>,
    pub issuers: Arc<Issuers>,
    pub subjects: Arc<Subjects>,
    pub renderer: Arc<Renderer>,
    pub directory: Option<Arc<dyn DirectoryLookup>>,
    pub registry: Option<Arc<dyn RegistryLookup>>,
}

/// The verifiers of every kind of credential, for one version of the settings.
pub struct Chain {
    settings: Arc<Settings>,
    issuers: Arc<Issuers>,
    subjects: Arc<Subjects>,
    renderer: Arc<Renderer>,
    directory: Option<Arc<dyn DirectoryLookup>>,
    registry: Option<Arc<dyn RegistryLookup>>,
    cache: TokenCache,
    anonymous: Arc<Caller>,
    /// One for `SECRET_KEY`, then one for the previous key.
    cookie_signers: Vec<CookieSigner>,
    /// The same keys, for HS256.
    shared_keys: Vec<SharedKey>,
    remote_sessions: Option<remote_session::RemoteSessions>,
    federation_peer: Arc<Caller>,
    static_keys: DigestMap<static_key::StaticKey>,
    /// The issuer that is asked about bearers that are no JWT.
    introspecting_issuer: Option<Arc<Issuer>>,
    /// The secrets in the settings, which must never be sent to that issuer.
    own_secrets: HashSet<Digest, ByDigest>,
}

/// Returns from the function if the step accepts or rejects. Otherwise `$first_fault` keeps the first thing that a
/// step found wrong.
macro_rules! try_step {
    ($first_fault:ident, $step:expr) => {
        match $step {
            Outcome::Verified(caller) => return Ok(caller),
            Outcome::Rejected(denial) => return Err(denial),
            Outcome::NotApplicable(fault) => $first_fault = $first_fault.or(fault),
        }
    };
}

impl Chain {
    /// A chain with an empty cache.
    pub fn new(dependencies: ChainDependencies) -> Self {
        let ChainDependencies { settings, issuers, subjects, renderer, directory, registry } = dependencies;
        let credentials = &settings.credentials;
        let secret_keys = || credentials.secret_keys.iter().map(|secret| secret.expose().as_bytes());
        let cookie_signer = |secret| match &credentials.cookie_salt {
            Some(salt) => CookieSigner::salted(salt, secret),
            None => CookieSigner::new(secret),
        };
        let introspecting_issuer = issuers.iter().find(|issuer| issuer.settings.introspection).cloned();
        Self {
            cache: TokenCache::new(settings.limits.token_cache_bytes),
            anonymous: Caller::from_settings(Identity::new(CredentialKind::None), &renderer),
            cookie_signers: secret_keys().map(cookie_signer).collect(),
            shared_keys: secret_keys().map(SharedKey::new).collect(),
            remote_sessions: remote_session::RemoteSessions::new(&settings),
            federation_peer: Caller::from_settings(federation::peer_identity(&settings), &renderer),
            static_keys: static_key::index_by_digest(&settings),
            own_secrets: credentials.own_secrets.iter().copied().collect(),
            introspecting_issuer,
            settings,
            issuers,
            subjects,
            renderer,
            directory,
            registry,
        }
    }

    /// Finds out who sent a request, by the first credential in it that counts.
    pub async fn authenticate(
        &self,
        headers: &HeaderMap,
        path: PathKind,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Arc<Caller>, Denial> {
        explanation.record_err("registry", self.require_fresh_registry())?;

        let mut cookie_fault = None;
        try_step!(cookie_fault, self.try_cookie(headers, now, explanation).await);

        let mut fault = None;
        if let Some(bearer) = Bearer::of_request(headers, path, &self.settings, explanation)? {
            try_step!(fault, self.try_federation_token(&bearer, path, explanation));
            try_step!(fault, self.try_static_key(&bearer, path, explanation));

            let token = match self.cache.get(&bearer.digest, now, explanation) {
                Some(caller) => Outcome::Verified(caller),
                // Boxed, so that the many checks that hit the cache do not carry this future's size.
                None => Box::pin(self.try_uncached_token(&bearer, now, explanation)).await,
            };
            let token = issued::skip_key_on_mcp_path(token, path, explanation);
            let token = reject_server_token_off_mcp_path(token, path, explanation);
            try_step!(fault, self.apply_directory(token, now, explanation));
        }

        let pre_authenticated = self.try_pre_authenticated(headers, now, explanation);
        try_step!(fault, self.apply_directory(pre_authenticated, now, explanation));

        // A bad token outweighs whatever was wrong with the cookie, which alone may leave a caller anonymous.
        Err(fault
            .or(cookie_fault)
            .unwrap_or_else(|| Reason::NoCredential.because("the request has no cookie and no bearer token")))
    }

    /// Finds out whose `token` is, where it did not come as a request's bearer. Static keys do not count.
    #[cfg(feature = "directory")]
    pub async fn authenticate_token(&self, token: &str, now: Timestamp) -> Result<Arc<Caller>, Denial> {
        let bearer = Bearer::new(token.as_bytes(), &self.settings)?;
        self.require_fresh_registry()?;
        let explanation = &mut Explanation::default();
        let token = self.try_uncached_token(&bearer, now, explanation).await;
        let token = reject_server_token_off_mcp_path(token, PathKind::default(), explanation);
        let mut fault = None;
        try_step!(fault, self.apply_directory(token, now, explanation));
        Err(fault.unwrap_or_else(|| Reason::UnknownToken.because("the token is unknown")))
    }

    /// The caller of a request that needs no credential.
    pub fn anonymous_caller(&self) -> Arc<Caller> {
        self.anonymous.clone()
    }

    /// The size of the token cache.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }

    /// Verifies a bearer as an issued key, a JWT or an opaque token, and caches its caller.
    async fn try_uncached_token(
        &self,
        bearer: &Bearer<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome<UncheckedCaller> {
        if let Some(outcome) = self.try_issued_key(bearer, now, explanation).await {
            return outcome;
        }
        let text = str::from_utf8(bearer.token).unwrap_or_default();
        let verified = if Jwt::looks_like_one(text) && !self.is_own_cookie(text) {
            let token = match explanation.record_err("JWT", Jwt::parse(text)) {
                Ok(token) => token,
                Err(denial) => return Outcome::NotApplicable(Some(denial)),
            };
            match self.issuers.claimed_by(&token) {
                Some(issuer) => self.verify_idp_jwt(issuer, &token, now, explanation).await,
                None if self.claims_to_be_self_signed(&token) => {
                    self.verify_self_signed(&token, now, explanation)
                }
                None => return skip("IdP JWT", self.issuers.unknown_issuer(&token), explanation),
            }
        } else if let Some(issuer) = &self.introspecting_issuer
            && self.may_introspect(text, bearer)
        {
            self.verify_opaque_token(issuer, text, now, explanation).await
        } else {
            return skip("JWT", Reason::UnknownToken.because("the token is no key and no JWT"), explanation);
        };
        match verified {
            Ok(verified) => {
                Outcome::Verified(self.cache_new_caller(bearer.digest, verified, now, explanation))
            }
            Err(denial) => Outcome::Rejected(denial),
        }
    }
}

/// Refuses, off the MCP paths, a token whose audience is one server. On them, policy compares the server.
fn reject_server_token_off_mcp_path(
    outcome: Outcome<UncheckedCaller>,
    path: PathKind,
    explanation: &mut Explanation,
) -> Outcome<UncheckedCaller> {
    match outcome {
        Outcome::Verified(caller) if !path.mcp && !caller.identity().server_audiences.is_empty() => {
            let denial =
                Reason::WrongAudience.because("the token's audience is a server, and this path is none");
            explanation.record("audience", StepOutcome::Refused, || denial.to_string());
            Outcome::Rejected(denial.of_user(caller.identity()))
        }
        outcome => outcome,
    }
}

/// Goes on to the next step. `denial` is the answer if no later step accepts the request.
fn skip<C>(step: &'static str, denial: Denial, explanation: &mut Explanation) -> Outcome<C> {
    explanation.record(step, StepOutcome::NotApplicable, || denial.to_string());
    Outcome::NotApplicable(Some(denial))
}
