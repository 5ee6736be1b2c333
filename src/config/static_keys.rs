//! `[static_keys]`, or `REGISTRY_API_TOKEN` and `REGISTRY_API_KEYS`. One broken rule turns all of them off.

use serde_json::Value;

use super::reader::document;
use super::reader::problem::{INVALID_STATIC_KEYS, Impact};
use super::reader::section::{MIN_SECRET_BYTES, Section};
use super::slips::switched_off;
use crate::util::json;
use crate::util::quote::Quoted;
use crate::util::secret::{Digest, DigestMap, Secret};

/// The registry's group of administrators: the legacy token's group, and the default of `admin_group`.
pub const ADMIN_GROUP: &str = "mcp-registry-admin";
/// Names that a named key cannot have.
const RESERVED_NAMES: [&str; 3] = ["legacy", "network-user", "network-trusted"];

/// The static keys in force. It is empty when they are off.
#[derive(Clone, Default)]
pub struct StaticKeys {
    /// The digest of `legacy_token`, the single admin token.
    pub legacy: Option<Digest>,
    /// The entries of `keys`.
    pub named: Vec<NamedKey>,
}

/// One entry of `static_keys.keys`.
#[derive(Clone)]
pub struct NamedKey {
    /// The entry's name, which is the caller's username.
    pub name: String,
    /// The digest of the entry's `key`.
    pub digest: Digest,
    /// The entry's `groups`. It is never empty.
    pub groups: Vec<String>,
}

impl StaticKeys {
    /// Reads `[static_keys]`. Whatever may be a key is added to `own_secrets`, even when the keys are off.
    pub(super) fn read(section: &Section, own_secrets: &mut Vec<Digest>) -> Self {
        let enabled = section.boolean("enabled");
        let diagnostics = section.reader.diagnostics;
        let earlier_problems = diagnostics.problem_count();
        let read = || {
            let legacy = section.secret("legacy_token");
            let named = section.secret("keys");
            for (key, secret) in [("legacy_token", &legacy), ("keys", &named)] {
                if secret.is_some() {
                    switched_off::check_unused_secret(section, key, "REGISTRY_STATIC_TOKEN_AUTH_ENABLED");
                }
            }
            own_secrets.extend(legacy.iter().map(Secret::digest));
            own_secrets.extend(named.iter().flat_map(digests_of_possible_keys));
            // A variable or file that could not be read is already reported, and turns the other one off too.
            let is_unreadable =
                diagnostics.has_impact(Impact::StaticKeys) || diagnostics.problem_count() > earlier_problems;
            if enabled && !is_unreadable { Self::validate(section, legacy, named) } else { Self::default() }
        };
        diagnostics.with_impact(Impact::StaticKeys, read).unwrap_or_default()
    }

    fn validate(section: &Section, legacy: Option<Secret>, named: Option<Secret>) -> Self {
        if let Some(token) = &legacy
            && let Err(why) = check_token(section, "legacy_token", token)
        {
            section.report("legacy_token", INVALID_STATIC_KEYS, why);
        }
        let legacy = legacy.as_ref().map(Secret::digest);
        let entries = match named.as_ref().map(parse_entries) {
            None => json::Object::new(),
            Some(Ok(entries)) => entries,
            Some(Err(why)) => {
                section.report("keys", INVALID_STATIC_KEYS, why);
                return Self::default();
            }
        };
        if legacy.is_none() && entries.is_empty() {
            let message = "there is no key; set REGISTRY_API_TOKEN or REGISTRY_API_KEYS";
            section.report("enabled", INVALID_STATIC_KEYS, message);
        }
        Self { legacy, named: validate_named_keys(section, &entries, legacy) }
    }
}

/// Reports each entry that is malformed, or that repeats the `legacy` token or an earlier key.
fn validate_named_keys(section: &Section, entries: &json::Object, legacy: Option<Digest>) -> Vec<NamedKey> {
    let report = |message: String| section.report("keys", INVALID_STATIC_KEYS, message);
    let mut labels_by_digest: DigestMap<String> =
        legacy.iter().map(|digest| (*digest, "REGISTRY_API_TOKEN".into())).collect();
    let mut keys = Vec::new();
    for (index, (name, entry)) in entries.iter().enumerate() {
        // A long name may be a key in the wrong place, so it is not printed.
        let label = if name.len() < MIN_SECRET_BYTES {
            Quoted(name).to_string()
        } else {
            format!("entry {}", index + 1)
        };
        match NamedKey::parse(name, entry) {
            Err(why) => report(format!("{label}: {why}")),
            Ok(key) => match labels_by_digest.insert(key.digest, label.clone()) {
                Some(other) => report(format!("{label} has the same key as {other}; each must be unique")),
                None => keys.push(key),
            },
        }
    }
    for group in keys.iter().flat_map(|key| &key.groups) {
        section.warn_of_stray_characters("keys", group);
    }
    keys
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
        let groups = entry
            .get("groups")
            .and_then(parse_groups)
            .ok_or("its \"groups\" must be a list of one or more names, each in quotes")?;
        Ok(Self { name: name.to_owned(), digest: Digest::of(key.as_bytes()), groups })
    }
}

/// `None` unless `groups` is a list of one or more names, none of them blank.
fn parse_groups(groups: &Value) -> Option<Vec<String>> {
    let groups = groups.as_array().filter(|groups| !groups.is_empty())?;
    let parse_name = |group: &Value| group.as_str().filter(|name| !name.trim().is_empty()).map(str::to_owned);
    groups.iter().map(parse_name).collect()
}

/// Refuses a name that a static key cannot have.
pub fn check_key_name(name: &str) -> Result<(), String> {
    let is_letter_or_digit = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
    let is_well_formed = name.bytes().next().is_some_and(is_letter_or_digit)
        && name.bytes().all(|byte| is_letter_or_digit(byte) || byte == b'_' || byte == b'-')
        && name.len() <= 64;
    if !is_well_formed {
        return Err("the name must match ^[a-z0-9][a-z0-9_-]{0,63}$".into());
    }
    if RESERVED_NAMES.contains(&name) {
        return Err("the name is reserved; choose another".into());
    }
    Ok(())
}

/// Checks a token that other products accept at any length, so that a short one is only a warning.
pub(super) fn check_token(section: &Section, key: &str, token: &Secret) -> Result<(), String> {
    if token.expose().len() < MIN_SECRET_BYTES {
        section.warn(
            key,
            "is shorter than 32 characters, so it may be guessed; `gatepost keygen` makes a good one",
        );
    }
    check_usable(token.expose())
}

/// Refuses a key that no header can carry, or that is a sample's placeholder.
fn check_usable(key: &str) -> Result<(), String> {
    if key.trim() != key || key.contains(char::is_control) {
        return Err("the secret has a line break, or white space at an end, which no header can carry".into());
    }
    super::reader::values::refuse_placeholder(key)
}

/// Parses one JSON object, or several in a row, as `gatepost keygen … >> keys.json` leaves them.
fn parse_entries(keys: &Secret) -> Result<json::Object, String> {
    document::refuse_code_fence(keys.expose())?;
    json::parse_merged_objects(keys.expose()).map_err(|error| match keys.expose() {
        text if text.starts_with('{') && !text.contains('"') => {
            "the JSON has no double quotes; a shell or Compose may have removed them, so put it in single quotes".into()
        }
        text if text.lines().any(|line| line.trim_start().starts_with(['#', '/'])) => {
            "it has a comment or a path, where only JSON may be; a file's path belongs in REGISTRY_API_KEYS_FILE".into()
        }
        _ => format!("it is not a JSON object of named keys: {error}"),
    })
}

/// The digests of the keys in the JSON text `keys`. If the text does not parse, any piece of it may be a key.
fn digests_of_possible_keys(keys: &Secret) -> Vec<Digest> {
    let digest = |key: &str| Digest::of(key.trim().as_bytes());
    let entries = parse_entries(keys).unwrap_or_default();
    if !entries.is_empty() {
        return entries.values().filter_map(|entry| entry.get("key")?.as_str()).map(digest).collect();
    }
    let text = keys.expose();
    let quoted_pieces = text.split(['"', '\'']);
    let bare_pieces =
        text.split(|character: char| character.is_whitespace() || "\"'{}[]:,\\".contains(character));
    quoted_pieces.chain(bare_pieces).filter(|piece| !piece.is_empty()).map(digest).collect()
}
