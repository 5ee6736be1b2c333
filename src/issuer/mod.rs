//! Identity providers: their keys, their endpoints, and what their claims mean.

mod audience;
mod claims;
mod discovery;
mod keys;
mod remote_claims;

use std::collections::HashMap;
use std::sync::Arc;

pub use self::audience::TokenClient;
#[cfg(feature = "directory")]
pub use self::claims::groups_overage;
pub use self::keys::{Key, KeyStore};
use crate::config::{IssuerSettings, Limits, Settings};
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
pub use crate::net::client::Client;
#[cfg(feature = "registry")]
pub use crate::net::client::KEEP_IDLE;
#[cfg(any(feature = "directory", feature = "registry"))]
pub use crate::net::client::describe;
pub use crate::net::lookup::{Answered, Lookup};
use crate::util::quote::{Quoted, quoted_list};

pub struct Issuer {
    pub settings: Arc<IssuerSettings>,
    pub keys: Arc<KeyStore>,
    limits: Limits,
    userinfo: Lookup,
    introspection: Lookup,
}

pub struct Issuers {
    all: Vec<Arc<Issuer>>,
    by_iss: HashMap<String, Arc<Issuer>>,
}

impl Issuers {
    /// Keys fetched for `previous` carry over, so that a reload during an outage loses nothing.
    pub fn new(settings: &Settings, previous: Option<&Self>) -> Self {
        let limits = settings.limits;
        let all: Vec<_> = (settings.issuers.iter())
            .map(|settings| {
                let old = previous.and_then(|previous| previous.named(&settings.name));
                let keys = old.map(|old| &old.keys).filter(|keys| keys.is_for(&settings.provider, &limits));
                Arc::new(Issuer {
                    keys: keys.cloned().unwrap_or_else(|| KeyStore::new(settings, limits)),
                    userinfo: Lookup::new(settings.lookup_cache_seconds, &limits),
                    introspection: Lookup::new(settings.lookup_cache_seconds, &limits),
                    settings: settings.clone(),
                    limits,
                })
            })
            .collect();
        let by_iss = all.iter().flat_map(|issuer| {
            issuer.settings.provider.issuers.iter().map(|iss| (iss.clone(), issuer.clone()))
        });
        Self { by_iss: by_iss.collect(), all }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Issuer>> {
        self.all.iter()
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Issuer>> {
        self.iter().find(|issuer| issuer.settings.name == name)
    }

    pub fn of(&self, token: &Jwt) -> Option<&Arc<Issuer>> {
        self.by_iss.get(token.issuer()?)
    }

    /// Why no issuer takes `token`, naming a near miss.
    pub fn unknown(&self, token: &Jwt) -> Denial {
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
    /// The key that signed `token`.
    pub async fn verify_signature(&self, token: &Jwt<'_>) -> Result<Arc<Key>, Denial> {
        let accepted = &self.settings.algorithms;
        if !accepted.contains(&token.algorithm()) {
            let (named, accepted) = (Quoted(token.algorithm()), accepted.join(", "));
            let cause = format!("the token's alg is {named}, this issuer accepts {accepted}");
            return Err(Reason::WrongAlgorithm.because(cause));
        }
        self.keys.signer_of(token).await
    }
}
