//! The chain: which credential a request has, and whom it proves.

mod api_key;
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
mod registry_session;
mod registry_user;
mod remote_session;
mod self_signed;
mod service_token;

use std::collections::HashSet;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use self::cache::TokenCache;
pub use self::caller::Caller;
use self::caller::Proof;
use self::directory::DirectoryLookup;
#[cfg(feature = "directory")]
pub use self::id_token::IdToken;
pub use self::itsdangerous::CookieSigner;
pub use self::registry_user::RegistryUser;
pub use self::service_token::SpentTokens;
use crate::answer::Renderer;
use crate::config::{Settings, SsoHeaders};
use crate::issuer::{Issuer, Issuers};
use crate::jose::jwt::{Jwt, SharedKey};
use crate::model::denial::{Denial, Reason};
use crate::model::explain::{Explanation, StepOutcome};
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::model::registry::Registry;
use crate::model::request::{RepeatedHeader, bearer_token, single_header};
use crate::model::subject::{Subjects, prefix};
use crate::util::clock::Timestamp;
use crate::util::json::Object;
use crate::util::secret::{ByDigest, Digest, DigestMap};

enum Outcome {
    /// Not this kind of credential, or no match: try the next step. Holds what was wrong, if anything was.
    NotApplicable(Option<Denial>),
    Verified(Arc<Caller>),
    /// This step owns the credential and refuses it.
    Rejected(Denial),
}

/// Which of the path-limited credentials count for a request.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct PathKind {
    pub api: bool,
    pub federation: bool,
    pub mcp: bool,
    /// The path leads to an A2A agent, to which `Authorization` belongs.
    pub agent: bool,
}

struct Bearer<'a> {
    token: &'a [u8],
    digest: Digest,
}

impl<'a> Bearer<'a> {
    fn within(token: &'a [u8], settings: &Settings) -> Result<Self, Denial> {
        let limit = settings.limits.credential_bytes;
        if token.len() > limit.max {
            return Err(Reason::CredentialTooLarge.exceeds(limit, "the token's length"));
        }
        Ok(Self { token, digest: Digest::of(token) })
    }
}

pub struct Chain {
    settings: Arc<Settings>,
    pub renderer: Renderer,
    pub issuers: Issuers,
    pub anonymous: Arc<Caller>,
    subjects: Subjects,
    cookie_signers: Vec<CookieSigner>,
    remote_sessions: Option<remote_session::RemoteSessions>,
    federation_peer: Arc<Caller>,
    static_keys: DigestMap<api_key::StaticKey>,
    shared_keys: Vec<SharedKey>,
    introspecting: Option<Arc<Issuer>>,
    own_secrets: HashSet<Digest, ByDigest>,
    cache: TokenCache,
    directory: Option<Arc<dyn DirectoryLookup>>,
    registry: Option<Arc<dyn Registry>>,
}

/// Ends the chain if `$step` settles it, and else remembers what that step found wrong.
macro_rules! step {
    ($fault:ident, $step:expr) => {
        match $step {
            Outcome::Verified(caller) => return Ok(caller),
            Outcome::Rejected(denial) => return Err(denial),
            Outcome::NotApplicable(found) => $fault = $fault.or(found),
        }
    };
}

impl Chain {
    pub fn new(
        settings: &Arc<Settings>,
        directory: Option<Arc<dyn DirectoryLookup>>,
        registry: Option<Arc<dyn Registry>>,
        previous: Option<&Self>,
    ) -> Self {
        let (credentials, renderer) = (&settings.credentials, Renderer::new(settings.clone()));
        let secrets = || credentials.secret_keys.iter().map(|secret| secret.expose().as_bytes());
        let issuers = Issuers::new(settings, previous.map(|previous| &previous.issuers));
        let introspecting = issuers.iter().find(|issuer| issuer.settings.introspection).cloned();
        let cookie_signer = |secret| match &credentials.cookie_salt {
            Some(salt) => CookieSigner::salted(salt, secret),
            None => CookieSigner::new(secret),
        };
        Self {
            anonymous: Caller::lasting(Identity::new(CredentialKind::None), &renderer),
            subjects: subjects(settings),
            cookie_signers: secrets().map(cookie_signer).collect(),
            remote_sessions: remote_session::RemoteSessions::new(settings),
            federation_peer: Caller::lasting(federation::peer(settings), &renderer),
            static_keys: api_key::by_digest(settings),
            shared_keys: secrets().map(SharedKey::new).collect(),
            introspecting,
            own_secrets: credentials.own_secrets.iter().copied().collect(),
            cache: TokenCache::new(settings.limits.token_cache_bytes),
            settings: settings.clone(),
            issuers,
            renderer,
            directory,
            registry,
        }
    }

    pub async fn authenticate(
        &self,
        headers: &HeaderMap,
        path: PathKind,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Result<Arc<Caller>, Denial> {
        explanation.record_err("registry", self.require_fresh_registry())?;
        let (mut fault, mut cookie_fault) = (None, None);
        step!(cookie_fault, self.cookie(headers, now, explanation).await);
        if let Some(bearer) = self.bearer(headers, path, explanation)? {
            step!(fault, self.federation_token(&bearer, path, explanation));
            step!(fault, self.static_key(&bearer, path, explanation));
            let token = match self.cache.get(&bearer.digest, now, explanation) {
                Some(caller) => Outcome::Verified(caller),
                // Boxed, so that the many checks that hit the cache do not carry this future's size.
                None => Box::pin(self.unseen_token(&bearer, now, explanation)).await,
            };
            let token = only_on_servers(issued::where_it_counts(token, path, explanation), path, explanation);
            step!(fault, self.in_good_standing(token, now, explanation));
        }
        step!(
            fault,
            self.in_good_standing(self.pre_authenticated(headers, now, explanation), now, explanation)
        );
        // A bad token outweighs whatever was wrong with the cookie, which alone may leave a caller anonymous.
        Err(fault
            .or(cookie_fault)
            .unwrap_or_else(|| Reason::NoCredential.because("the request has no cookie and no bearer token")))
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }

    fn require_fresh_registry(&self) -> Result<(), Denial> {
        self.registry.as_ref().map_or(Ok(()), |registry| registry.require_fresh_view(&self.settings))
    }

    /// Has the registry's rules, where they apply, give a verified token's user their groups and scopes.
    fn complete_from_registry(
        &self,
        identity: &mut Identity,
        token: &str,
        claims: &Object,
        explanation: &mut Explanation,
    ) -> Result<(), Denial> {
        match &self.registry {
            Some(registry) => {
                explanation.record_err("registry", registry.complete(identity, token, claims, &self.settings))
            }
            None => Ok(()),
        }
    }

    fn bearer<'a>(
        &self,
        headers: &'a HeaderMap,
        path: PathKind,
        explanation: &mut Explanation,
    ) -> Result<Option<Bearer<'a>>, Denial> {
        const STEP: &str = "bearer";
        let value = match &self.settings.credentials.token_header {
            Some(name) if path.agent && name == AUTHORIZATION => {
                single_header(headers, header::X_AUTHORIZATION)
            }
            Some(name) => single_header(headers, name),
            None if path.agent => single_header(headers, header::X_AUTHORIZATION),
            None => single_header(headers, header::X_AUTHORIZATION).and_then(|first| {
                first.map_or_else(|| single_header(headers, AUTHORIZATION), |first| Ok(Some(first)))
            }),
        };
        let value =
            value.map_err(|RepeatedHeader| Reason::RepeatedHeader.because("the token's header is repeated"));
        let value = explanation.record_err(STEP, value)?;
        let Some(token) = value.and_then(bearer_token) else {
            let why = match value {
                Some(_) => "the header is not `Bearer <token>`",
                None if path.agent => "there is none in X-Authorization; Authorization belongs to the agent",
                None => "there is none",
            };
            explanation.record(STEP, StepOutcome::NotApplicable, || why);
            return Ok(None);
        };
        explanation.record_err(STEP, Bearer::within(token, &self.settings)).map(Some)
    }

    /// A provider's or our own token, wherever it came from.
    #[cfg(feature = "directory")]
    pub async fn token(&self, token: &str, now: Timestamp) -> Result<Arc<Caller>, Denial> {
        let (bearer, explanation) =
            (Bearer::within(token.as_bytes(), &self.settings)?, &mut Explanation::default());
        let mut fault = None;
        self.require_fresh_registry()?;
        let token = only_on_servers(
            self.unseen_token(&bearer, now, explanation).await,
            PathKind::default(),
            explanation,
        );
        step!(fault, self.in_good_standing(token, now, explanation));
        Err(fault.unwrap_or_else(|| Reason::UnknownToken.because("the token is unknown")))
    }

    async fn unseen_token(
        &self,
        bearer: &Bearer<'_>,
        now: Timestamp,
        explanation: &mut Explanation,
    ) -> Outcome {
        let text = str::from_utf8(bearer.token).unwrap_or_default();
        if let Some(outcome) = self.issued_key(bearer, now, explanation).await {
            return outcome;
        }
        let verified = if Jwt::is_shaped(text) && !self.is_own_cookie(text) {
            let token = match explanation.record_err("JWT", Jwt::parse(text)) {
                Ok(token) => token,
                Err(denial) => return Outcome::NotApplicable(Some(denial)),
            };
            match self.issuers.of(&token) {
                Some(issuer) => self.idp_jwt(issuer, text, &token, now, explanation).await,
                None if self.is_self_signed(&token) => self.self_signed(text, &token, now, explanation),
                None => return skip("IdP JWT", self.issuers.unknown(&token), explanation),
            }
        } else {
            match self.introspecting.as_ref().filter(|_| self.may_introspect(text, bearer)) {
                Some(issuer) => self.opaque_token(issuer, text, now, explanation).await,
                None => {
                    return skip(
                        "JWT",
                        Reason::UnknownToken.because("the token is no key and no JWT"),
                        explanation,
                    );
                }
            }
        };
        verified.map_or_else(Outcome::Rejected, |proof| self.keep(bearer.digest, proof, now, explanation))
    }
}

/// Refuses, off the MCP paths, a token whose audience is one server. On them, policy compares the server.
fn only_on_servers(outcome: Outcome, path: PathKind, explanation: &mut Explanation) -> Outcome {
    match outcome {
        Outcome::Verified(caller) if !path.mcp && !caller.identity().server_audiences.is_empty() => {
            let denial =
                Reason::WrongAudience.because("the token's audience is a server, and this path is none");
            explanation.record("audience", StepOutcome::Refused, || denial.to_string());
            Outcome::Rejected(denial)
        }
        outcome => outcome,
    }
}

fn skip(step: &'static str, denial: Denial, explanation: &mut Explanation) -> Outcome {
    explanation.record(step, StepOutcome::NotApplicable, || denial.to_string());
    Outcome::NotApplicable(Some(denial))
}

fn subjects(settings: &Settings) -> Subjects {
    let sso = settings.credentials.pre_authenticated.as_ref();
    let issuers = settings
        .identity_providers
        .iter()
        .filter(|issuer| !issuer.primary)
        .map(|issuer| issuer.name.as_str());
    let own = [prefix::KEY].into_iter().chain(sso.filter(|sso| !sso.primary).map(|_| prefix::SSO));
    Subjects {
        prefixes: issuers.chain(own).map(str::to_owned).collect(),
        any_prefix: sso.is_some_and(|sso| sso.headers == SsoHeaders::Ditto),
    }
}
