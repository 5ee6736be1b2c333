//! The targets that `fuzz/` runs. Each panics if a rule is broken, and returns whether its input was
//! accepted, so that a test can tell that the seeds get past the parser.

mod fixture;
#[cfg(test)]
mod properties;
#[cfg(feature = "saml")]
mod saml;
#[cfg(feature = "directory")]
mod scim;

use percent_encoding::{percent_decode, percent_decode_str};
use serde_json::{Value, json};

use self::fixture::{NOW, TestRequest};
#[cfg(feature = "saml")]
pub use self::saml::saml;
#[cfg(feature = "directory")]
pub use self::scim::scim;
use crate::check::Snapshot;
use crate::config::{Sources, decode};
use crate::jose::jwk;
use crate::jose::jwt::Jwt;
use crate::model::denial::{Limit, Reason};
use crate::model::header;
use crate::model::request::{RawRequestLine, Target, normalize_host, segments};
use crate::template::Template;
use crate::util::clock::LEEWAY;
use crate::util::json;

/// Reads `input` as a host and as a URL. An accepted path has no dot segment in any reading.
pub fn url(input: &[u8]) -> bool {
    if let Some(host) = str::from_utf8(input).ok().and_then(normalize_host) {
        assert_eq!(normalize_host(&host).as_ref(), Some(&host));
        assert!(!host.contains(['/', '?', '#', '@', '\\', ' ']) && host == host.to_lowercase());
    }
    let logged = RawRequestLine { method: b"", url: input }.path();
    assert!(!logged.iter().any(|byte| b"?#".contains(byte)));
    let target = match Target::from_url(input) {
        Ok(target) => target,
        Err(denial) => {
            assert_eq!(denial.reason, Reason::AmbiguousPath);
            return false;
        }
    };
    for reading in target.readings() {
        assert!(
            reading.starts_with('/') && !reading.contains(|next: char| next.is_control() || next == '\\')
        );
        let decoded_again = percent_decode_str(reading).decode_utf8_lossy();
        assert!(decoded_again.split(['/', '\\']).all(|name| name != "." && name != ".."));
    }
    // A browser's parser resolves every dot segment, so it must find nothing to resolve.
    if let Ok(raw_path) = str::from_utf8(target.raw_path) {
        let resolved = url::Url::parse(&format!("http://site.test{raw_path}?")).unwrap();
        assert_eq!(percent_decode_str(resolved.path()).decode_utf8().unwrap(), target.path);
    }
    // With no credential, only the public route may pass.
    let anonymous = TestRequest { url: input, ..TestRequest::to_api(Default::default()) };
    if anonymous.allowed_headers().is_some() {
        let first = target.raw_path.split(|byte| *byte == b'/').find(|name| !name.is_empty());
        assert!(percent_decode(first.unwrap()).eq(*b"public"));
        assert!(target.readings().all(|path| segments(path).next() == Some("public")));
    }
    true
}

/// Sends `input` as a bearer, which must be refused. Then signs its first line as a header and the rest as
/// claims: an allowed token must meet every rule.
pub fn jwt(input: &[u8]) -> bool {
    assert!(TestRequest::to_api(fixture::bearer(input)).allowed_headers().is_none());
    let (head, claims) = first_line_and_rest(input);
    let signed = [
        (fixture::issuer_token(head, claims), "EdDSA", fixture::ISSUER),
        (fixture::self_signed_token(head, claims), "HS256", "mcp-auth-server"),
    ];
    signed.into_iter().any(|(token, algorithm, issuer)| {
        let Some(answer) = TestRequest::to_api(fixture::bearer(token)).allowed_headers() else {
            return false;
        };
        let head: Value = serde_json::from_slice(head).unwrap();
        let claims: Value = serde_json::from_slice(claims).unwrap();
        assert!(head["alg"] == algorithm && head.get("crit").is_none());
        assert!(claims["iss"] == issuer && claims.get("purpose").is_none());
        assert!(claims["exp"].as_f64().unwrap() > (NOW - LEEWAY) as f64);
        assert!(!answer[header::USER].is_empty() && !answer[header::PODIUM_SUB].is_empty());
        true
    })
}

/// Reads `input` as a JWKS. No key in it may fit a symmetric algorithm, or verify a forged signature.
pub fn key_set(input: &[u8]) -> bool {
    let keys = jwk::parse_set(input).unwrap_or_default();
    for key in &keys {
        assert!(!key.supports("HS256") && !key.supports("none"));
        for algorithm in jwk::ALGORITHMS.into_iter().filter(|algorithm| key.supports(algorithm)) {
            let head = fixture::base64url(json!({"alg": algorithm}).to_string());
            let forged = format!("{head}.e30.{}", fixture::base64url([1; 64]));
            assert!(key.verify(&Jwt::parse(&forged).unwrap()).is_none());
        }
    }
    !keys.is_empty()
}

/// Sends `input` as a `Cookie` header, which must be refused. Then signs it as a payload, plain and as zlib:
/// an allowed cookie must name a user.
pub fn cookie(input: &[u8]) -> bool {
    assert!(TestRequest::to_api(fixture::header(http::header::COOKIE, input)).allowed_headers().is_none());
    // A leading dot marks the payload as compressed.
    ["", "."].into_iter().any(|prefix| {
        let cookie = fixture::signed_cookie(&format!("{prefix}{}", fixture::base64url(input)), NOW);
        let request = TestRequest::to_api(fixture::session_cookie(&cookie));
        let Some(answer) = request.allowed_headers() else { return false };
        assert!(!answer[header::USER].is_empty());
        true
    })
}

/// Sends `input` as an MCP body, from a caller who may ping and call one tool. An allowed body must ask for
/// nothing else, even as a server written in Go reads it.
pub fn json_rpc(input: &[u8]) -> bool {
    let lenient = serde_json::from_slice::<Value>(input);
    match json::parse(input) {
        Ok(strict) => assert_eq!(&strict, lenient.as_ref().unwrap()),
        Err(error) => assert!(
            lenient.is_err() || ["repeated", "too many"].iter().any(|why| error.to_string().contains(why))
        ),
    }
    let cookie = fixture::signed_cookie(&fixture::base64url(r#"{"username":"ann","groups":["dev"]}"#), NOW);
    let request = TestRequest {
        url: b"/clock/mcp",
        body: input,
        ..TestRequest::to_api(fixture::session_cookie(&cookie))
    };
    if request.allowed_headers().is_none() {
        return false;
    }
    for message in json::items(&lenient.unwrap()) {
        match member_as_go_reads_it(message, "method").map(|method| method.as_str().unwrap()) {
            Some("tools/call") => {
                assert_eq!(
                    member_as_go_reads_it(member_as_go_reads_it(message, "params").unwrap(), "name").unwrap(),
                    "now"
                )
            }
            method => assert!(matches!(method, None | Some("initialize" | "ping" | "now"))),
        }
    }
    true
}

/// The last member of this name in any letter case, which is the one that Go's `encoding/json` takes.
fn member_as_go_reads_it<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    let mut members = object.as_object().unwrap().iter();
    members.rfind(|(key, _)| key.to_uppercase() == name.to_uppercase()).map(|(_, value)| value)
}

/// Reads the first line of `input` as a template, and the rest as claims. The expansion must keep to its
/// limit.
pub fn template(input: &[u8]) -> bool {
    let (text, claims) = first_line_and_rest(input);
    let Ok(template) = Template::parse(&String::from_utf8_lossy(text)) else { return false };
    let limit = Limit { name: "template_values", max: 16 };
    match template.expand(&json::parse_object(claims).unwrap_or_default(), limit) {
        Ok(values) => assert!(values.len() <= limit.max),
        Err(denial) => assert_eq!(denial.reason, Reason::TooManyValues),
    }
    true
}

/// Reads `input` as an env file, in any encoding.
pub fn env_file(input: &[u8]) -> bool {
    let Ok(text) = decode(input) else { return false };
    assert!(!text.contains(['\0', '\r']));
    let sources = fixture::sources("site.env", &text);
    settings_load(&Sources { env_file: sources.file.clone(), file: None, ..sources })
}

/// Reads `input` as a settings file, both as TOML and as YAML.
pub fn settings(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let loads_as_toml = settings_load(&fixture::sources("site.toml", &text));
    let loads_as_yaml = settings_load(&fixture::sources("site.yaml", &text));
    loads_as_toml || loads_as_yaml
}

/// Reads `input` as a scopes file.
pub fn scopes(input: &[u8]) -> bool {
    let mut sources = Sources::default();
    sources.overlay.put("scopes.yml", String::from_utf8_lossy(input));
    sources.environment.set("SCOPES_CONFIG_PATH", "scopes.yml");
    settings_load(&sources)
}

/// Whether `sources` load with no problem. Settings that are refused must have a coded problem. Nothing is
/// fetched or bound.
fn settings_load(sources: &Sources) -> bool {
    let (settings, report) = sources.load().into_settings(None);
    assert!(settings.is_some() || !report.problems.is_empty());
    assert!(
        report.problems.iter().all(|found| found.code.starts_with("config.") && !found.message.is_empty())
    );
    let Some(settings) = settings else { return false };
    // Building the snapshot must not panic on any settings that were accepted.
    Snapshot::new(settings, None, None, None);
    report.problems.is_empty()
}

fn first_line_and_rest(input: &[u8]) -> (&[u8], &[u8]) {
    input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(input.len()))
}
