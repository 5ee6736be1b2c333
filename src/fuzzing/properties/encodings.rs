//! Each name in an identity header reaches the upstream whole, however its language splits and trims the value.

use http::HeaderMap;
use percent_encoding::percent_decode;

use super::{Random, for_each_seed};
use crate::fuzzing::fixture::SNAPSHOT;
use crate::model::header;
use crate::model::identity::{CredentialKind, Identity};
use crate::render::Renderer;

fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

fn from_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| u8::try_from(character).unwrap()).collect()
}

fn is_python_space(character: char) -> bool {
    character.is_whitespace() || ('\x1C'..='\x1F').contains(&character)
}

/// Splits as Python's `value.decode("latin-1").split()` does.
fn python_split(value: &[u8]) -> Vec<Vec<u8>> {
    latin1(value).split(is_python_space).filter(|piece| !piece.is_empty()).map(from_latin1).collect()
}

/// Splits as Go's `strings.Split(value, ",")` does, then trims as `strings.TrimSpace`, which knows Unicode.
fn go_split(value: &[u8]) -> Vec<Vec<u8>> {
    let pieces = str::from_utf8(value).unwrap().split(',').map(str::trim);
    pieces.filter(|piece| !piece.is_empty()).map(Vec::from).collect()
}

/// Splits as Java's `value.split(",")` does, then trims as `trim()`, which takes all characters up to U+0020.
/// No other byte of UTF-8 is that low.
fn java_split(value: &[u8]) -> Vec<Vec<u8>> {
    let text = latin1(value);
    let pieces = text.split(',').map(|piece| piece.trim_matches(|character| character <= ' '));
    pieces.filter(|piece| !piece.is_empty()).map(from_latin1).collect()
}

fn decoded(piece: impl AsRef<[u8]>) -> String {
    percent_decode(piece.as_ref()).decode_utf8().unwrap().into()
}

fn identity_headers(identity: &Identity) -> HeaderMap {
    Renderer::new(SNAPSHOT.settings.clone()).render(identity).lines.iter().cloned().collect()
}

#[test]
fn list_comes_out_as_the_names_that_went_in() {
    for_each_seed(2000, |random| {
        let names = random.list(4, Random::name);
        let answer = identity_headers(&Identity {
            groups: names.clone(),
            scopes: names.clone(),
            ditto_subjects: names.clone(),
            ..Identity::new(CredentialKind::IdpJwt)
        });
        for pieces in [
            python_split(answer[header::GROUPS].as_bytes()),
            python_split(answer[header::SCOPES].as_bytes()),
            go_split(answer[header::PODIUM_GROUPS].as_bytes()),
            java_split(answer[header::DITTO].as_bytes()),
        ] {
            assert_eq!(pieces.iter().map(decoded).collect::<Vec<_>>(), names, "{answer:?}");
        }
    });
}

#[test]
fn single_value_survives_trimming() {
    for_each_seed(2000, |random| {
        let name = random.name();
        let answer = identity_headers(&Identity {
            username: name.clone(),
            client_id: name.clone(),
            subject: name.clone(),
            email: Some(name.clone()),
            organization: Some(name.clone()),
            ..Identity::new(CredentialKind::IdpJwt)
        });
        for header in [header::USER, header::USERNAME, header::CLIENT_ID] {
            assert_eq!(decoded(latin1(answer[header].as_bytes()).trim_matches(is_python_space)), name);
        }
        for header in [header::PODIUM_SUB, header::PODIUM_EMAIL, header::PODIUM_ORG] {
            assert_eq!(decoded(str::from_utf8(answer[header].as_bytes()).unwrap().trim()), name);
        }
    });
}
