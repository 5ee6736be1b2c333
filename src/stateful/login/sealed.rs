//! What logout shows the provider: an ID token, or a SAML session's names.
//! It is stored under a key that only the session's cookie gives.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::util::secret::Secret;

/// Each key seals one message, so the nonce never repeats under it.
fn key(session_id: &Secret) -> Option<(LessSafeKey, Nonce)> {
    let derived =
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, session_id.expose().as_bytes()), b"logout hint");
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derived.as_ref()).ok()?);
    Some((key, Nonce::assume_unique_for_key([0; NONCE_LEN])))
}

pub fn seal(session_id: &Secret, text: &Secret) -> Option<String> {
    let ((key, nonce), mut bytes) = (key(session_id)?, text.expose().as_bytes().to_vec());
    key.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).ok()?;
    Some(URL_SAFE_NO_PAD.encode(bytes))
}

pub fn open(session_id: &Secret, sealed: &str) -> Option<Secret> {
    let ((key, nonce), mut bytes) = (key(session_id)?, URL_SAFE_NO_PAD.decode(sealed).ok()?);
    str::from_utf8(key.open_in_place(nonce, Aad::empty(), &mut bytes).ok()?).ok().map(Secret::new)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_its_own_session_opens_it() {
        let (session, token) = (Secret::new("one"), Secret::new("the token"));
        let sealed = seal(&session, &token).unwrap();
        assert_eq!(open(&session, &sealed), Some(token));
        assert_eq!(open(&Secret::new("other"), &sealed), None);
    }
}
