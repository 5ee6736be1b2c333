//! Values as clients send them, checked against their attribute. Names get their proper case; text stays as sent.

use serde_json::Value;

use super::error::{Bad, ScimResult};
use super::schema::{Attribute, Type};
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

pub const MAX_VALUES: usize = 1000;
const MAX_TEXT: usize = 16 * 1024;

/// What becomes of an attribute that no schema has.
#[derive(Clone, Copy, PartialEq)]
pub enum Unknown {
    Ignored,
    Refused,
}

/// The member `name`, in any case.
pub fn member<'a>(object: &'a Object, name: &str) -> ScimResult<Option<&'a Value>> {
    let mut found = object.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    match (found.next(), found.next()) {
        (only, None) => Ok(only),
        _ => Err(Bad::Syntax.because(format!("{} is repeated.", Quoted(name)))),
    }
}

/// Entra sends `"True"` and `"False"`.
pub fn boolean(value: &Value) -> Option<bool> {
    value.as_bool().or_else(|| value.as_str()?.to_ascii_lowercase().parse().ok())
}

/// The whole value of `attribute`. Nulls stay, as they unassign.
pub fn conform(attribute: &Attribute, value: &Value, unknown: Unknown) -> ScimResult<Value> {
    if !attribute.is_list || value.is_null() {
        return conform_one(attribute, value, unknown);
    }
    check_count(attribute, json::items(value))?;
    json::items(value).iter().map(|item| conform_one(attribute, item, unknown)).collect()
}

pub fn check_count(attribute: &Attribute, items: &[Value]) -> ScimResult<()> {
    if items.len() > MAX_VALUES {
        return Err(Bad::Value.because(format!("{} may have {MAX_VALUES} values at most.", attribute.name)));
    }
    Ok(())
}

/// A single value, or one item of a list.
pub fn conform_one(attribute: &Attribute, value: &Value, unknown: Unknown) -> ScimResult<Value> {
    let wrong = |expected: &str| Bad::Value.because(format!("{} must be {expected}.", attribute.name));
    match (attribute.holds, value) {
        (_, Value::Null) => Ok(Value::Null),
        (Type::Boolean, _) => boolean(value).map(Value::Bool).ok_or_else(|| wrong("true or false")),
        (Type::Text | Type::Time, Value::String(text)) if text.len() <= MAX_TEXT => Ok(value.clone()),
        (Type::Text | Type::Time, _) => Err(wrong(&format!("text of {MAX_TEXT} bytes at most"))),
        (Type::Complex, Value::Object(parts)) => conform_parts(attribute, parts, unknown),
        // Entra sends a manager in a list of one, or as a bare id.
        (Type::Complex, Value::Array(items)) if !attribute.is_list && items.len() == 1 => {
            conform_one(attribute, items.first().unwrap_or(&Value::Null), unknown)
        }
        (Type::Complex, Value::String(_)) if attribute.part("value").is_some() => {
            conform_parts(attribute, &Object::from_iter([("value".into(), value.clone())]), unknown)
        }
        (Type::Complex, _) => Err(wrong("an object")),
    }
}

fn conform_parts(attribute: &Attribute, sent: &Object, unknown: Unknown) -> ScimResult<Value> {
    let mut parts = Object::new();
    for (name, value) in sent {
        match attribute.part(name) {
            Some(part) if part.is_read_only => {}
            Some(part) if parts.contains_key(&part.name) => {
                return Err(Bad::Syntax.because(format!("{} is repeated.", part.name)));
            }
            Some(part) => drop(parts.insert(part.name.clone(), conform(part, value, unknown)?)),
            // Some clients repeat `schemas` inside an extension.
            None if unknown == Unknown::Ignored || name == "schemas" => {}
            None => return Err(Bad::Path.because(format!("{} has no {}.", attribute.name, Quoted(name)))),
        }
    }
    Ok(Value::Object(parts))
}

/// Drops nulls, and lists and objects that are empty: to SCIM they all mean "unassigned".
pub fn prune(object: &mut Object) {
    object.retain(|_, value| is_left_after_pruning(value));
}

fn is_left_after_pruning(value: &mut Value) -> bool {
    match value {
        Value::Null => false,
        Value::Array(items) => {
            items.retain_mut(is_left_after_pruning);
            !items.is_empty()
        }
        Value::Object(object) => {
            prune(object);
            !object.is_empty()
        }
        _ => true,
    }
}
