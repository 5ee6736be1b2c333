//! The targets that `fuzz/` runs. Each panics if a rule is broken, and returns whether its input was
//! accepted, so that a test can tell that the seeds get past the parser.

#[cfg(test)]
mod properties;
#[cfg(feature = "saml")]
mod saml;
#[cfg(feature = "directory")]
mod scim;
mod site;

use percent_encoding::{percent_decode, percent_decode_str};
use serde_json::Value;

#[cfg(feature = "saml")]
pub use self::saml::saml;
#[cfg(feature = "directory")]
pub use self::scim::scim;
use self::site::{Ask, NOW};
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

/// A URL, or a host.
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
    if (Ask { url: input, ..Ask::api(Default::default()) }).allowed().is_some() {
        let first = target.raw_path.split(|byte| *byte == b'/').find(|name| !name.is_empty());
        assert!(percent_decode(first.unwrap()).eq(*b"public"));
        assert!(target.readings().all(|path| segments(path).next() == Some("public")));
    }
    true
}

/// A bearer as it is; then its first line as a header and the rest as claims, properly signed.
pub fn jwt(input: &[u8]) -> bool {
    assert!(Ask::api(site::bearer(input)).allowed().is_none());
    let (head, claims) = first_line_and_rest(input);
    let signed = [
        (site::issuer_token(head, claims), "EdDSA", site::ISSUER),
        (site::self_signed_token(head, claims), "HS256", "mcp-auth-server"),
    ];
    signed.into_iter().any(|(token, algorithm, issuer)| {
        let Some(answer) = Ask::api(site::bearer(token)).allowed() else { return false };
        let [head, claims] = [head, claims].map(|part| serde_json::from_slice::<Value>(part).unwrap());
        assert!(head["alg"] == algorithm && head.get("crit").is_none());
        assert!(claims["iss"] == issuer && claims.get("purpose").is_none());
        assert!(claims["exp"].as_f64().unwrap() > (NOW - LEEWAY) as f64);
        assert!(!answer[header::USER].is_empty() && !answer[header::PODIUM_SUB].is_empty());
        true
    })
}

pub fn key_set(input: &[u8]) -> bool {
    let keys = jwk::parse_set(input).unwrap_or_default();
    for key in &keys {
        assert!(!key.supports("HS256") && !key.supports("none"));
        for algorithm in jwk::ALGORITHMS.into_iter().filter(|algorithm| key.supports(algorithm)) {
            let head = site::base64url(format!(r#"{{"alg":"{algorithm}"}}"#));
            let forged = format!("{head}.e30.{}", site::base64url([1; 64]));
            assert!(key.verify(&Jwt::parse(&forged).unwrap()).is_none());
        }
    }
    !keys.is_empty()
}

/// A `Cookie` header as it is; then a payload, plain and as zlib, properly signed.
pub fn cookie(input: &[u8]) -> bool {
    assert!(Ask::api(site::header(http::header::COOKIE, input)).allowed().is_none());
    ["", "."].into_iter().any(|mark| {
        let cookie = site::signed_cookie(&format!("{mark}{}", site::base64url(input)), NOW);
        let answer = Ask::api(site::session(&cookie)).allowed();
        answer.inspect(|answer| assert!(!answer[header::USER].is_empty())).is_some()
    })
}

/// A body, from a caller who may ping and call one tool.
pub fn json_rpc(input: &[u8]) -> bool {
    let lenient = serde_json::from_slice::<Value>(input);
    match json::parse(input) {
        Ok(strict) => assert_eq!(&strict, lenient.as_ref().unwrap()),
        Err(error) => assert!(
            lenient.is_err() || ["repeated", "too many"].iter().any(|why| error.to_string().contains(why))
        ),
    }
    let cookie = site::signed_cookie(&site::base64url(r#"{"username":"ann","groups":["dev"]}"#), NOW);
    if (Ask { url: b"/clock/mcp", body: input, ..Ask::api(site::session(&cookie)) }).allowed().is_none() {
        return false;
    }
    for message in json::items(&lenient.unwrap()) {
        match as_go_reads(message, "method").map(|method| method.as_str().unwrap()) {
            Some("tools/call") => {
                assert_eq!(as_go_reads(as_go_reads(message, "params").unwrap(), "name").unwrap(), "now")
            }
            method => assert!(matches!(method, None | Some("initialize" | "ping" | "now"))),
        }
    }
    true
}

/// The last member of this name, in any letter case.
fn as_go_reads<'a>(object: &'a Value, name: &str) -> Option<&'a Value> {
    let mut members = object.as_object().unwrap().iter();
    members.rfind(|(key, _)| key.to_uppercase() == name.to_uppercase()).map(|(_, value)| value)
}

/// A template on the first line, and claims after it.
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

/// In any encoding.
pub fn env_file(input: &[u8]) -> bool {
    let Ok(text) = decode(input) else { return false };
    assert!(!text.contains(['\0', '\r']));
    let sources = site::sources("site.env", &text);
    starts(&Sources { env_file: sources.file.clone(), file: None, ..sources })
}

/// A settings file, as TOML and as YAML.
pub fn settings(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    starts(&site::sources("site.toml", &text)) | starts(&site::sources("site.yaml", &text))
}

pub fn scopes(input: &[u8]) -> bool {
    let mut sources = Sources::default();
    sources.overlay.put("scopes.yml", String::from_utf8_lossy(input));
    sources.environment.set("SCOPES_CONFIG_PATH", "scopes.yml");
    starts(&sources)
}

/// Settings either compile, or are refused with a coded problem. Nothing is fetched or bound.
fn starts(sources: &Sources) -> bool {
    let (settings, report) = sources.load().into_settings(None);
    assert!(settings.is_some() || !report.problems.is_empty());
    assert!(
        report.problems.iter().all(|found| found.code.starts_with("config.") && !found.message.is_empty())
    );
    settings.map(|settings| Snapshot::new(settings, None, None, None)).is_some() && report.problems.is_empty()
}

fn first_line_and_rest(input: &[u8]) -> (&[u8], &[u8]) {
    input.split_at(input.iter().position(|byte| *byte == b'\n').unwrap_or(input.len()))
}
