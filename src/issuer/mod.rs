//! Identity providers: their keys, their endpoints, and what their claims mean.

mod audience;
mod claims;
mod discovery;
mod keys;
mod remote_claims;
mod subjects;

use std::collections::HashMap;
use std::sync::Arc;

pub use self::audience::TokenClient;
pub use self::claims::AcceptedToken;
#[cfg(feature = "saml")]
pub use self::claims::groups_overage;
pub use self::keys::{Key, KeyStore, VerifiedToken};
pub use self::subjects::Subjects;
use crate::config::{IssuerSettings, Limits, Settings};
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::net::lookup::Lookup;
use crate::util::quote::{Quoted, quoted_list};

/// One configured issuer of tokens.
pub struct Issuer {
    pub settings: Arc<IssuerSettings>,
    pub keys: Arc<KeyStore>,
    limits: Limits,
    userinfo: Lookup,
    introspection: Lookup,
}

/// Every configured issuer.
pub struct Issuers {
    all: Vec<Arc<Issuer>>,
    by_iss: HashMap<String, Arc<Issuer>>,
}

impl Issuers {
    /// The issuers of `settings`. Keys fetched for `previous` carry over, so that a reload during an outage loses
    /// nothing.
    pub fn new(settings: &Settings, previous: Option<&Self>) -> Self {
        let mut all = Vec::new();
        let mut by_iss = HashMap::new();
        for issuer_settings in &settings.issuers {
            let previous = previous.and_then(|previous| previous.named(&issuer_settings.name));
            let issuer = Arc::new(Issuer::new(issuer_settings, settings.limits, previous));
            for iss in &issuer_settings.provider.issuers {
                by_iss.insert(iss.clone(), issuer.clone());
            }
            all.push(issuer);
        }
        Self { all, by_iss }
    }

    /// The issuers, in the order of the settings.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Issuer>> {
        self.all.iter()
    }

    /// The issuer with this name in the settings.
    pub fn named(&self, name: &str) -> Option<&Arc<Issuer>> {
        self.iter().find(|issuer| issuer.settings.name == name)
    }

    /// The issuer that the token's `iss` names exactly (RFC 7519 section 4.1.1). Its keys then have to verify it.
    pub fn claimed_by(&self, token: &Jwt) -> Option<&Arc<Issuer>> {
        self.by_iss.get(token.issuer()?)
    }

    /// The refusal of a token that names no configured issuer. It points out a near miss.
    pub fn unknown_issuer(&self, token: &Jwt) -> Denial {
        let Some(iss) = token.issuer() else { return Reason::UnknownIssuer.because("the token has no iss") };
        let near_misses = [iss.trim_end_matches('/').to_owned(), format!("{iss}/")];
        let hint = match near_misses.iter().find(|near| self.by_iss.contains_key(*near)) {
            Some(near) => format!("it differs from {} only in a final slash", Quoted(near)),
            None => {
                let known = self.iter().flat_map(|issuer| &issuer.settings.provider.issuers);
                format!("the configured issuers are {}", quoted_list(known))
            }
        };
        Reason::UnknownIssuer.because(format!("the token's iss is {}; {hint}", Quoted(iss)))
    }
}

impl Issuer {
    fn new(settings: &Arc<IssuerSettings>, limits: Limits, previous: Option<&Arc<Self>>) -> Self {
        let keys = match previous {
            Some(previous) if previous.keys.can_serve(&settings.provider, &limits) => previous.keys.clone(),
            _ => KeyStore::new(settings, limits),
        };
        Self {
            keys,
            userinfo: Lookup::new(settings.lookup_cache_seconds, &limits),
            introspection: Lookup::new(settings.lookup_cache_seconds, &limits),
            settings: settings.clone(),
            limits,
        }
    }

    /// Verifies that a key of this issuer signed `token`, with an algorithm that it may use (RFC 8725 section 3.1).
    pub async fn verify_signature(&self, token: &Jwt<'_>) -> Result<VerifiedToken, Denial> {
        let accepted = &self.settings.algorithms;
        if !accepted.contains(&token.algorithm()) {
            return Err(Reason::WrongAlgorithm.because(format!(
                "the token's alg is {}, this issuer accepts {}",
                Quoted(token.algorithm()),
                accepted.join(", ")
            )));
        }
        self.keys.verify(token).await
    }
}
