//! The fuzz target for SAML messages and metadata.

use std::sync::LazyLock;

use super::fixture::{self, NOW};
use crate::config::{IdpMetadata, Settings};
use crate::stateful::login::fuzzed::{Answer, Unverified, signed_request};

/// Nobody has the key of its certificate.
const METADATA: &str = include_str!("idp.xml");
const SAML_SITE: &str = r#"
public_url = "https://site.test"
directory = { url = "sqlite://unused.db" }

[saml.corp]
idp_metadata_source = { type = "file", path = "idp.xml" }
idp_entity_id = "https://idp.test"
sp_client_id = "registry"
"#;

static SAML: LazyLock<(Settings, IdpMetadata)> = LazyLock::new(|| {
    let mut sources = fixture::sources("site.toml", SAML_SITE);
    sources.environment.set("SECRET_KEY", fixture::SECRET_KEY);
    sources.overlay.put("idp.xml", METADATA);
    (
        fixture::valid_settings(&sources),
        IdpMetadata::parse(METADATA.as_bytes(), fixture::ISSUER, false).unwrap(),
    )
});

/// A provider's metadata, its response, or the query of its logout request.
pub fn saml(input: &[u8]) -> bool {
    let ((settings, metadata), text) = (&*SAML, String::from_utf8_lossy(input));
    let is_metadata = IdpMetadata::parse(input, fixture::ISSUER, false)
        .inspect(|read| assert!(!read.keys.is_empty()))
        .is_ok();
    let answer = Answer::read(&text, &settings.saml[0], &metadata.keys, NOW);
    let request = signed_request(&text, &metadata.keys);
    assert!(!matches!(answer, Ok(Answer::SignedIn(_))) && request.is_err());
    is_metadata || !matches!((answer, request), (Err(Unverified::Refused(_)), Err(Unverified::Refused(_))))
}
