//! Checking the values that clients send against their attributes' definitions.
//!
//! To normalize a value is to check its type, give attribute names the schema's spelling, and turn
//! vendors' variants into the standard form. Strings stay as they were sent.

use serde_json::Value;

use super::error::{ScimResult, ScimType};
use super::schema::{Attribute, DataType};
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

/// The most items in one multi-valued attribute. A group's members are not bound by it.
pub const MAX_ITEMS: usize = 1000;
const MAX_STRING_BYTES: usize = 16 * 1024;

/// What to do with an attribute that no schema has.
#[derive(Clone, Copy, PartialEq)]
pub enum UnknownAttributes {
    Ignore,
    Refuse,
}

/// The value of the key `name` in any case (RFC 7643 section 2.1). Two spellings of it are an error.
pub fn get_ignoring_case<'a>(object: &'a Object, name: &str) -> ScimResult<Option<&'a Value>> {
    let mut values = object.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    let first = values.next();
    if values.next().is_some() {
        return Err(ScimType::InvalidSyntax.because(format!("{} is repeated.", Quoted(name))));
    }
    Ok(first)
}

/// Reads a JSON boolean, or a string that spells one: Entra sends `"True"` and `"False"`.
pub fn parse_boolean(value: &Value) -> Option<bool> {
    match value {
        Value::Bool(boolean) => Some(*boolean),
        Value::String(text) => text.to_ascii_lowercase().parse().ok(),
        _ => None,
    }
}

/// Normalizes the whole value of `attribute`. Nulls are kept, because they unassign.
pub fn normalize(attribute: &Attribute, value: &Value, unknown: UnknownAttributes) -> ScimResult<Value> {
    if !attribute.is_multi_valued || value.is_null() {
        return normalize_single(attribute, value, unknown);
    }
    let items = json::items(value);
    check_item_count(attribute, items)?;
    items.iter().map(|item| normalize_single(attribute, item, unknown)).collect()
}

/// Refuses more than [`MAX_ITEMS`] items.
pub fn check_item_count(attribute: &Attribute, items: &[Value]) -> ScimResult<()> {
    if items.len() > MAX_ITEMS {
        let detail = format!("{} may have {MAX_ITEMS} values at most.", attribute.name);
        return Err(ScimType::InvalidValue.because(detail));
    }
    Ok(())
}

/// Normalizes the value of a single-valued attribute, or one item of a multi-valued attribute.
pub fn normalize_single(
    attribute: &Attribute,
    value: &Value,
    unknown: UnknownAttributes,
) -> ScimResult<Value> {
    if value.is_null() {
        return Ok(Value::Null);
    }
    let must_be =
        |expected: &str| ScimType::InvalidValue.because(format!("{} must be {expected}.", attribute.name));
    match attribute.data_type {
        DataType::Boolean => parse_boolean(value).map(Value::Bool).ok_or_else(|| must_be("true or false")),
        DataType::String | DataType::DateTime => match value {
            Value::String(text) if text.len() <= MAX_STRING_BYTES => Ok(value.clone()),
            _ => Err(must_be(&format!("text of {MAX_STRING_BYTES} bytes at most"))),
        },
        DataType::Complex => match value {
            Value::Object(sent) => normalize_complex(attribute, sent, unknown),
            // Entra sends a manager as a list of one.
            Value::Array(items) if !attribute.is_multi_valued && items.len() == 1 => {
                normalize_single(attribute, items.first().unwrap_or(&Value::Null), unknown)
            }
            // Entra also sends a manager as a bare id.
            Value::String(_) if attribute.sub_attribute("value").is_some() => {
                let wrapped = Object::from_iter([("value".into(), value.clone())]);
                normalize_complex(attribute, &wrapped, unknown)
            }
            _ => Err(must_be("an object")),
        },
    }
}

fn normalize_complex(attribute: &Attribute, sent: &Object, unknown: UnknownAttributes) -> ScimResult<Value> {
    let mut normalized = Object::new();
    for (name, value) in sent {
        let Some(sub_attribute) = attribute.sub_attribute(name) else {
            // Some clients repeat `schemas` inside an extension.
            if unknown == UnknownAttributes::Ignore || name == "schemas" {
                continue;
            }
            return Err(ScimType::InvalidPath.because(format!(
                "{} has no {}.",
                attribute.name,
                Quoted(name)
            )));
        };
        if sub_attribute.is_read_only {
            continue;
        }
        if normalized.contains_key(&sub_attribute.name) {
            return Err(ScimType::InvalidSyntax.because(format!("{} is repeated.", sub_attribute.name)));
        }
        normalized.insert(sub_attribute.name.clone(), normalize(sub_attribute, value, unknown)?);
    }
    Ok(Value::Object(normalized))
}

/// Removes nulls, empty lists and empty objects at every depth. They all mean that the attribute
/// is unassigned (RFC 7643 section 2.5).
pub fn remove_unassigned(object: &mut Object) {
    object.retain(|_, value| is_assigned_after_pruning(value));
}

fn is_assigned_after_pruning(value: &mut Value) -> bool {
    match value {
        Value::Null => false,
        Value::Array(items) => {
            items.retain_mut(is_assigned_after_pruning);
            !items.is_empty()
        }
        Value::Object(object) => {
            remove_unassigned(object);
            !object.is_empty()
        }
        _ => true,
    }
}
