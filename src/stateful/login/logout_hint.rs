//! Encrypting a session's logout hint for the store.
//!
//! The hint is what a logout must show to the provider: an ID token, or the names of a SAML session.
//! Its key is derived from the session id, which is only in the browser's cookie. So whoever reads
//! the store cannot read a hint.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::util::secret::Secret;

/// Encrypts `hint`. Call it only once for a session id, because the nonce is fixed.
pub fn seal(session_id: &Secret, hint: &Secret) -> Option<String> {
    let mut bytes = hint.expose().as_bytes().to_vec();
    derive_key(session_id)?.seal_in_place_append_tag(fixed_nonce(), Aad::empty(), &mut bytes).ok()?;
    Some(URL_SAFE_NO_PAD.encode(bytes))
}

/// Decrypts a hint. `None` if it was sealed for another session, or has been altered.
pub fn open(session_id: &Secret, sealed: &str) -> Option<Secret> {
    let mut bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
    let plaintext = derive_key(session_id)?.open_in_place(fixed_nonce(), Aad::empty(), &mut bytes).ok()?;
    str::from_utf8(plaintext).ok().map(Secret::new)
}

fn derive_key(session_id: &Secret) -> Option<LessSafeKey> {
    let mac = Hmac::<Sha256>::new_from_slice(session_id.expose().as_bytes()).ok()?;
    let key = mac.chain_update(b"logout hint").finalize().into_bytes();
    Some(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?))
}

/// Each key encrypts one message, so a constant nonce never repeats under a key.
fn fixed_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_session_opens_it() {
        let session_id = Secret::new("one");
        let hint = Secret::new("the token");
        let sealed = seal(&session_id, &hint).unwrap();
        assert_eq!(open(&session_id, &sealed), Some(hint));
        assert_eq!(open(&Secret::new("other"), &sealed), None);
    }
}
