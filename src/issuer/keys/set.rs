//! The keys that one fetch gave, and which of them verifies a token.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use crate::jose::claims::VerifiedClaims;
use crate::jose::jwk::PublicKey;
use crate::jose::jwt::Jwt;
use crate::model::denial::{Denial, Reason};
use crate::util::clock::Timestamp;
use crate::util::quote::{Quoted, quoted_list};

/// A signing key, and how long it is trusted. A cached token holds its key, and so ends when the key does.
pub struct Key {
    public: PublicKey,
    trusted_through: AtomicU64,
}

impl Key {
    /// Whether the issuer still lists this key, as far as a recent enough fetch shows.
    pub fn is_trusted(&self, now: Timestamp) -> bool {
        now <= self.trusted_through.load(Relaxed)
    }
}

/// A token's claims, and the key that signed them.
pub struct VerifiedToken {
    pub claims: VerifiedClaims,
    pub key: Arc<Key>,
}

/// Why a set did not verify a token.
pub enum Miss {
    /// No JWKS has been fetched, or the last one is too old.
    NoUsableKeys,
    /// The issuer may have published the token's key since the last fetch.
    NewerKeysMayFit(Denial),
    /// The set has the key that the token names, so no fetch can help.
    Final(Denial),
}

/// The keys of one JWKS.
pub struct KeySet {
    keys: Vec<Arc<Key>>,
    validity: Validity,
}

enum Validity {
    NotFetched,
    Until(Instant),
    /// The keys are in the settings, and last as long as those.
    Unlimited,
}

impl KeySet {
    /// What an issuer has before its first fetch.
    pub fn not_fetched() -> Self {
        Self { keys: Vec::new(), validity: Validity::NotFetched }
    }

    /// Keys that the settings give.
    pub fn fixed(keys: Vec<PublicKey>) -> Self {
        let trusted = |public| Arc::new(Key { public, trusted_through: Timestamp::MAX.into() });
        Self { keys: keys.into_iter().map(trusted).collect(), validity: Validity::Unlimited }
    }

    /// The set that a fetch gave, usable for `life_seconds`. A key that is listed again stays the same object, so
    /// that the tokens that are cached under it stay too.
    pub fn successor(
        &self,
        fetched: Vec<PublicKey>,
        life_seconds: u64,
        now: Instant,
        unix_now: Timestamp,
    ) -> Self {
        let mut keys = Vec::new();
        for public in fetched {
            let known = self.keys.iter().find(|key| key.public.fingerprint == public.fingerprint).cloned();
            let key =
                known.unwrap_or_else(|| Arc::new(Key { public, trusted_through: AtomicU64::default() }));
            key.trusted_through.store(unix_now + life_seconds, Relaxed);
            keys.push(key);
        }
        Self { keys, validity: Validity::Until(now + Duration::from_secs(life_seconds)) }
    }

    /// Ends the trust in each key that `successor` lacks, and with it the cached tokens that the key signed.
    pub fn withdraw_keys_not_in(&self, successor: &Self) {
        for key in &self.keys {
            if !successor.keys.iter().any(|kept| Arc::ptr_eq(key, kept)) {
                key.trusted_through.store(0, Relaxed);
            }
        }
    }

    /// The number of keys.
    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// Verifies the token with the key that its `kid` names (RFC 7515 section 4.1.4), or with the only one that fits.
    pub fn verify(&self, token: &Jwt, now: Instant) -> Result<VerifiedToken, Miss> {
        let is_usable = match self.validity {
            Validity::NotFetched => false,
            Validity::Until(end) => now < end,
            Validity::Unlimited => true,
        };
        if !is_usable {
            return Err(Miss::NoUsableKeys);
        }
        match token.key_id() {
            Some(id) => self.verify_with_named_key(token, id),
            None => self.verify_with_only_key(token),
        }
    }

    fn verify_with_named_key(&self, token: &Jwt, id: &str) -> Result<VerifiedToken, Miss> {
        // RFC 7517 section 4.5 lets several keys share an id.
        let mut named = self.keys.iter().filter(|key| key.public.id.as_deref() == Some(id));
        if named.clone().next().is_none() {
            let known = quoted_list(self.keys.iter().filter_map(|key| key.public.id.as_ref()));
            let cause = format!("the token's kid is {}, the issuer's keys are {known}", Quoted(id));
            return Err(Miss::NewerKeysMayFit(Reason::UnknownKey.because(cause)));
        }
        let algorithm = token.algorithm();
        if !named.clone().any(|key| key.public.supports(algorithm)) {
            let cause = format!("the key {} is not one for {algorithm}", Quoted(id));
            return Err(Miss::Final(Reason::WrongAlgorithm.because(cause)));
        }
        named.find_map(|key| verify_with(key, token)).ok_or_else(|| Miss::Final(bad_signature()))
    }

    /// OpenID Connect Core section 10.1 lets a token go without a `kid` only where there is one key.
    fn verify_with_only_key(&self, token: &Jwt) -> Result<VerifiedToken, Miss> {
        let algorithm = token.algorithm();
        let mut fitting = self.keys.iter().filter(|key| key.public.supports(algorithm));
        let count = fitting.clone().count();
        if count != 1 {
            let cause = format!("the token has no kid, and {count} of the issuer's keys fit {algorithm}");
            return Err(Miss::NewerKeysMayFit(Reason::UnknownKey.because(cause)));
        }
        // With no id to go by, a key that was replaced looks like a bad signature.
        fitting.find_map(|key| verify_with(key, token)).ok_or_else(|| Miss::NewerKeysMayFit(bad_signature()))
    }
}

fn verify_with(key: &Arc<Key>, token: &Jwt) -> Option<VerifiedToken> {
    Some(VerifiedToken { claims: key.public.verify(token)?, key: key.clone() })
}

fn bad_signature() -> Denial {
    Reason::BadSignature.because("the signature is not that of the issuer's key")
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD;
    use serde_json::{Value, json};

    use super::*;
    use crate::jose::jwk;

    const LIFE_SECONDS: u64 = 100;
    const UNIX_START: Timestamp = 1_800_000_000;

    /// The key with this one-letter id, which is the same each time.
    fn pair(id: char) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&[id as u8; 32]).unwrap()
    }

    fn published(ids: &str) -> Vec<PublicKey> {
        let jwk = |id| {
            let x = URL_SAFE_NO_PAD.encode(pair(id).public_key());
            json!({"kty": "OKP", "crv": "Ed25519", "kid": id, "x": x})
        };
        let keys: Vec<Value> = ids.chars().map(jwk).collect();
        jwk::parse_set(json!({"keys": keys}).to_string().as_bytes()).unwrap()
    }

    fn token(header: &Value, signer: char) -> String {
        let input = format!("{}.e30", URL_SAFE_NO_PAD.encode(header.to_string()));
        format!("{input}.{}", URL_SAFE_NO_PAD.encode(pair(signer).sign(input.as_bytes())))
    }

    fn outcome(set: &KeySet, token: &str, now: Instant) -> String {
        match set.verify(&Jwt::parse(token).unwrap(), now) {
            Ok(_) => "verified".into(),
            Err(Miss::NoUsableKeys) => "no usable keys".into(),
            Err(Miss::NewerKeysMayFit(denial)) => format!("fetch, else {}", denial.reason.name()),
            Err(Miss::Final(denial)) => denial.reason.name().into(),
        }
    }

    #[test]
    fn fetch_is_asked_for_only_where_newer_keys_could_help() {
        let cases = [
            // The published keys, the token's header, its signer, the set's age, and the outcome.
            ("ab", json!({"alg": "EdDSA", "kid": "b"}), 'b', 0, "verified"),
            ("ab", json!({"alg": "EdDSA", "kid": "b"}), 'a', 0, "bad_signature"),
            ("ab", json!({"alg": "RS256", "kid": "b"}), 'b', 0, "wrong_algorithm"),
            ("ab", json!({"alg": "EdDSA", "kid": "c"}), 'c', 0, "fetch, else unknown_key"),
            ("a", json!({"alg": "EdDSA"}), 'a', 0, "verified"),
            ("a", json!({"alg": "EdDSA"}), 'b', 0, "fetch, else bad_signature"),
            ("ab", json!({"alg": "EdDSA"}), 'a', 0, "fetch, else unknown_key"),
            ("", json!({"alg": "EdDSA"}), 'a', 0, "fetch, else unknown_key"),
            ("a", json!({"alg": "EdDSA", "kid": "a"}), 'a', LIFE_SECONDS - 1, "verified"),
            ("a", json!({"alg": "EdDSA", "kid": "a"}), 'a', LIFE_SECONDS, "no usable keys"),
        ];
        let start = Instant::now();
        for (ids, header, signer, age, expected) in cases {
            let set = KeySet::not_fetched().successor(published(ids), LIFE_SECONDS, start, UNIX_START);
            let found = outcome(&set, &token(&header, signer), start + Duration::from_secs(age));
            assert_eq!(found, expected, "keys {ids:?}, {header}, signed by {signer}, after {age} s");
        }
    }

    #[test]
    fn keys_of_the_settings_never_age_and_unfetched_ones_verify_nothing() {
        let token = token(&json!({"alg": "EdDSA"}), 'a');
        let next_year = Instant::now() + Duration::from_secs(365 * 86_400);
        assert_eq!(outcome(&KeySet::fixed(published("a")), &token, next_year), "verified");
        assert_eq!(outcome(&KeySet::not_fetched(), &token, Instant::now()), "no usable keys");
    }

    #[test]
    fn cached_tokens_key_is_trusted_while_fetches_list_it() {
        let cases = [
            // What a second fetch lists after 50 s, the time of the check, and whether key `a` is trusted.
            (None, LIFE_SECONDS, true),
            (None, LIFE_SECONDS + 1, false),
            (Some("ba"), LIFE_SECONDS + 50, true),
            (Some("ba"), LIFE_SECONDS + 51, false),
            (Some("b"), 50, false),
            (Some(""), 50, false),
        ];
        let start = Instant::now();
        for (second_fetch, seconds, expected) in cases {
            let first = KeySet::not_fetched().successor(published("a"), LIFE_SECONDS, start, UNIX_START);
            let key = first.keys[0].clone();
            if let Some(ids) = second_fetch {
                let later = start + Duration::from_secs(50);
                let second = first.successor(published(ids), LIFE_SECONDS, later, UNIX_START + 50);
                first.withdraw_keys_not_in(&second);
            }
            assert_eq!(key.is_trusted(UNIX_START + seconds), expected, "{second_fetch:?}, at {seconds} s");
        }
    }
}
