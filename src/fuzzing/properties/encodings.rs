//! One name in, one name out, however the upstream splits and trims.

use http::HeaderMap;
use percent_encoding::percent_decode;

use super::{Random, for_each_seed};
use crate::fuzzing::site::SITE;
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

/// `value.decode("latin-1").split()`
fn python_split(value: &[u8]) -> Vec<Vec<u8>> {
    latin1(value).split(is_python_space).filter(|piece| !piece.is_empty()).map(from_latin1).collect()
}

/// `strings.Split(value, ",")`, then `strings.TrimSpace`, which knows Unicode.
fn go_split(value: &[u8]) -> Vec<Vec<u8>> {
    let pieces = str::from_utf8(value).unwrap().split(',').map(str::trim);
    pieces.filter(|piece| !piece.is_empty()).map(Vec::from).collect()
}

/// `value.split(",")`, then `trim()`, which takes all up to U+0020. No other byte of UTF-8 is that low.
fn java_split(value: &[u8]) -> Vec<Vec<u8>> {
    let text = latin1(value);
    let pieces = text.split(',').map(|piece| piece.trim_matches(|character| character <= ' '));
    pieces.filter(|piece| !piece.is_empty()).map(from_latin1).collect()
}

fn decoded(piece: impl AsRef<[u8]>) -> String {
    percent_decode(piece.as_ref()).decode_utf8().unwrap().into()
}

fn answer(identity: &Identity) -> HeaderMap {
    Renderer::new(SITE.settings.clone()).render(identity).lines.iter().cloned().collect()
}

#[test]
fn list_comes_out_as_the_names_that_went_in() {
    for_each_seed(2000, |random| {
        let names = random.up_to(4, Random::name);
        let answer = answer(&Identity {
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
        let answer = answer(&Identity {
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
