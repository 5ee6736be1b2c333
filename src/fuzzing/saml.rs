//! The fuzz target for SAML messages and metadata.

use std::sync::LazyLock;

use super::fixture::{self, NOW};
use crate::config::{IdpMetadata, Settings};
use crate::stateful::login::fuzzed::{SamlResponse, VerifyError, verify_redirect_query};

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

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let mut sources = fixture::sources("site.toml", SAML_SITE);
    sources.environment.set("SECRET_KEY", fixture::SECRET_KEY);
    sources.overlay.put("idp.xml", METADATA);
    fixture::valid_settings(&sources)
});

static PARSED_METADATA: LazyLock<IdpMetadata> =
    LazyLock::new(|| IdpMetadata::parse(METADATA.as_bytes(), fixture::ISSUER, false).unwrap());

/// Reads `input` as a provider's metadata, as its response, and as the query of its logout request.
pub fn saml(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let metadata = IdpMetadata::parse(input, fixture::ISSUER, false);
    let response = SamlResponse::read(&text, &SETTINGS.saml[0], &PARSED_METADATA.keys, NOW);
    let request = verify_redirect_query(&text, &PARSED_METADATA.keys);

    if let Ok(metadata) = &metadata {
        assert!(!metadata.keys.is_empty());
    }
    assert!(!matches!(response, Ok(SamlResponse::Success(_))));
    assert!(request.is_err());
    metadata.is_ok()
        || !matches!(response, Err(VerifyError::Invalid(_)))
        || !matches!(request, Err(VerifyError::Invalid(_)))
}
