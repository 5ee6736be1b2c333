//! Secrets, and the digests by which they are compared and looked up.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasherDefault, Hash, Hasher};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;

/// Text that must not reach a log. Its `Debug` shows nothing, and it is compared in constant time.
#[derive(Clone)]
pub struct Secret(SecretString);

impl Secret {
    /// Marks `text` as secret.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into().into())
    }

    /// 256 random bits, as 43 URL-safe characters.
    pub fn generate() -> Result<Self, NoRandomness> {
        Ok(Self::new(URL_SAFE_NO_PAD.encode(random::<32>()?)))
    }

    /// The text itself. The caller must keep it out of logs and errors.
    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// The digest by which this secret is compared and looked up.
    pub fn digest(&self) -> Digest {
        Digest::of(self.expose().as_bytes())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

/// The error of [`random`]. Nothing secret can be made without randomness, so there is no fallback.
#[derive(Debug, thiserror::Error)]
#[error("the system's random number generator failed")]
pub struct NoRandomness;

/// `N` cryptographically secure random bytes.
pub fn random<const N: usize>() -> Result<[u8; N], NoRandomness> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| NoRandomness)?;
    Ok(bytes)
}

/// A SHA-256 digest. The time to look one up says nothing about the secret behind it.
#[derive(Clone, Copy, Deserialize, Eq, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest([u8; 32]);

impl Digest {
    /// The SHA-256 of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// The digest of several parts. Each follows a NUL, which no header holds, so the result never equals a
    /// bearer token's digest. Such digests are stored, so this encoding must not change.
    pub fn of_parts(parts: &[&[u8]]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update([0]);
            hash.update(part);
        }
        Self(hash.finalize().into())
    }

    /// A digest of this one, for another purpose.
    pub fn derive(&self, purpose: &str) -> Self {
        Self::of_parts(&[purpose.as_bytes(), &self.0])
    }

    /// The first 8 bytes, as a little-endian number: a hash or a short identifier, and no proof of equality.
    pub fn first_word(&self) -> u64 {
        let [first, ..] = self.words();
        first
    }

    fn words(&self) -> [u64; 4] {
        let (words, _) = self.0.as_chunks::<8>();
        std::array::from_fn(|index| words.get(index).copied().map_or(0, u64::from_le_bytes))
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        self.words().ct_eq(&other.words()).into()
    }
}

impl Hash for Digest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.first_word());
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Digest")
    }
}

/// The stored form: base64url.
impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        URL_SAFE_NO_PAD.encode(digest.0)
    }
}

impl TryFrom<String> for Digest {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = URL_SAFE_NO_PAD.decode(&text)?.try_into();
        bytes.map(Self).map_err(|_| base64::DecodeError::InvalidLength(text.len()))
    }
}

/// A hasher for keys that are uniformly random already, and so serve as their own hash.
#[derive(Default)]
pub struct DigestHasher(u64);

impl Hasher for DigestHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |state, byte| state.rotate_left(8) ^ u64::from(*byte));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 ^= word;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// The `BuildHasher` for maps and caches that are keyed by a [`Digest`].
pub type ByDigest = BuildHasherDefault<DigestHasher>;
/// A map keyed by [`Digest`], which does not hash its keys again.
pub type DigestMap<V> = HashMap<Digest, V, ByDigest>;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_nothing_of_a_secret() {
        assert_eq!(format!("{:?}", Some(Secret::new("hunter2"))), "Some(Secret)");
    }

    #[test]
    fn digests_that_differ_in_any_one_byte_are_unequal() {
        let digest = Digest::of(b"key");
        assert!(digest == Digest::of(b"key"));
        for index in 0..32 {
            let mut other = digest;
            other.0[index] ^= 1;
            assert!(digest != other, "byte {index}");
        }
    }

    #[test]
    fn parts_do_not_run_together() {
        assert!(Digest::of_parts(&[b"ab", b"c"]) != Digest::of_parts(&[b"a", b"bc"]));
        assert!(Digest::of_parts(&[b"ab"]) != Digest::of(b"ab"));
    }
}
