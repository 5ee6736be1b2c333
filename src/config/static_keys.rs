//! `REGISTRY_API_TOKEN` and `REGISTRY_API_KEYS`. One broken rule turns all of them off.

use serde_json::Value;

use super::reader::problem::{INVALID_STATIC_KEYS, Impact};
use super::reader::section::{MIN_SECRET_BYTES, Section};
use crate::util::json;
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, DigestMap, Secret};

pub const ADMIN_GROUP: &str = "mcp-registry-admin";
const RESERVED_NAMES: [&str; 3] = ["legacy", "network-user", "network-trusted"];

#[derive(Clone, Default)]
pub struct StaticKeys {
    pub legacy: Option<Digest>,
    pub named: Vec<NamedKey>,
}

#[derive(Clone)]
pub struct NamedKey {
    pub name: String,
    pub digest: Digest,
    pub groups: Vec<String>,
}

impl StaticKeys {
    /// Adds to `own_secrets` whatever may be a key, even when the keys are off.
    pub(super) fn read(section: &Section, own_secrets: &mut Vec<Digest>) -> Self {
        let enabled = section.boolean("enabled");
        let known_problems = section.reader.diagnostics.problems.borrow().len();
        let read = || {
            let (legacy, named) = (section.secret("legacy_token"), section.secret("keys"));
            own_secrets.extend(legacy.iter().map(Secret::digest).chain(named.iter().flat_map(possible_keys)));
            // A source that could not be read has said so, and takes the other one with it.
            let diagnostics = section.reader.diagnostics;
            let is_unread = diagnostics.any_reaches(Impact::StaticKeys)
                || diagnostics.problems.borrow().len() > known_problems;
            if enabled && !is_unread { Self::validate(section, legacy, named) } else { Self::default() }
        };
        section.reader.diagnostics.confined(Impact::StaticKeys, read).unwrap_or_default()
    }

    fn validate(section: &Section, legacy: Option<Secret>, named: Option<Secret>) -> Self {
        let report = |key, why: String| section.report(key, INVALID_STATIC_KEYS, why);
        let legacy = legacy.map(|token| {
            check_token(section, "legacy_token", &token).unwrap_or_else(|why| report("legacy_token", why));
            token.digest()
        });
        let entries = named.as_ref().map_or(Ok(json::Object::new()), parse);
        if legacy.is_none() && entries.as_ref().is_ok_and(json::Object::is_empty) {
            report("enabled", "there is no key; set REGISTRY_API_TOKEN or REGISTRY_API_KEYS".into());
        }
        let mut owners: DigestMap<String> =
            legacy.iter().map(|digest| (*digest, "REGISTRY_API_TOKEN".into())).collect();
        let mut keys = Vec::new();
        for ((name, entry), number) in
            entries.map_err(|why| report("keys", why)).unwrap_or_default().iter().zip(1..)
        {
            // A long name may be a key in the wrong place.
            let label = if name.len() < MIN_SECRET_BYTES {
                Quoted(name).to_string()
            } else {
                format!("entry {number}")
            };
            match NamedKey::parse(name, entry).map(|key| (owners.insert(key.digest, label.clone()), key)) {
                Ok((None, key)) => keys.push(key),
                Ok((Some(other), _)) => {
                    report("keys", format!("{label} has the same key as {other}; each must be unique"))
                }
                Err(why) => report("keys", format!("{label}: {why}")),
            }
        }
        Self { legacy, named: keys }
    }
}

impl NamedKey {
    fn parse(name: &str, entry: &Value) -> Result<Self, String> {
        check_key_name(name)?;
        let entry = entry.as_object().ok_or(r#"it must be {"key": "…", "groups": ["…"]}"#)?;
        let key = json::string(entry, "key").ok_or("it needs a \"key\" that is text")?;
        if key.chars().count() < MIN_SECRET_BYTES {
            return Err(format!(
                "its key is shorter than {MIN_SECRET_BYTES} characters; `gatepost keygen` makes one"
            ));
        }
        check_usable(key)?;
        let groups = entry.get("groups").and_then(Value::as_array).filter(|groups| !groups.is_empty());
        let name_of =
            |group: &Value| group.as_str().filter(|name| !name.trim().is_empty()).map(str::to_owned);
        let groups = groups.and_then(|groups| groups.iter().map(name_of).collect());
        let groups = groups.ok_or("its \"groups\" must be a list of one or more names, each in quotes")?;
        Ok(Self { name: name.to_owned(), digest: Digest::of(key.as_bytes()), groups })
    }
}

pub fn check_key_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    let fits = name.bytes().next().is_some_and(is_plain)
        && name.bytes().all(|byte| is_plain(byte) || byte == b'_' || byte == b'-')
        && name.len() <= 64;
    match () {
        () if !fits => Err("the name must match ^[a-z0-9][a-z0-9_-]{0,63}$".into()),
        () if RESERVED_NAMES.contains(&name) => Err("the name is reserved; choose another".into()),
        () => Ok(()),
    }
}

/// For the two tokens that the registry has always accepted at any length.
pub(super) fn check_token(section: &Section, key: &str, token: &Secret) -> Result<(), String> {
    if token.expose().len() < MIN_SECRET_BYTES {
        section.warn(
            key,
            "is shorter than 32 characters, so it may be guessed; `gatepost keygen` makes a good one",
        );
    }
    check_usable(token.expose())
}

fn check_usable(key: &str) -> Result<(), String> {
    if key.trim() != key || key.contains(char::is_control) {
        return Err("the secret has a line break, or white space at an end, which no header can carry".into());
    }
    super::reader::values::refuse_placeholder(key)
}

fn parse(keys: &Secret) -> Result<json::Object, String> {
    json::parse_object(keys.expose().as_bytes()).map_err(|error| match keys.expose() {
        text if text.starts_with('{') && !text.contains('"') => {
            "the JSON has no double quotes; a shell or Compose may have removed them, so put it in single quotes".into()
        }
        _ => format!("it is not a JSON object of named keys: {error}"),
    })
}

fn possible_keys(keys: &Secret) -> Vec<Digest> {
    let entries = parse(keys).unwrap_or_default();
    let exact = entries.values().filter_map(|entry| entry.get("key")?.as_str());
    let text = keys.expose();
    let quoted = text.split(['"', '\'']);
    let bare = text.split(|next: char| next.is_whitespace() || "\"'{}[]:,\\".contains(next));
    let guessed = quoted.chain(bare).filter(|piece| entries.is_empty() && !piece.is_empty());
    exact.chain(guessed).map(|key| Digest::of(key.trim().as_bytes())).collect()
}
