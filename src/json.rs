//! JSON that has one reading. Parsers disagree on which of two equal keys wins, so neither does.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::{Map, Value};

pub type Object = Map<String, Value>;

/// About the size of a token's claim. It is used to guess the number of an object's members.
const MEMBER_BYTES: usize = 16;
/// Up to here, comparing names is cheaper than hashing one.
const FEW_MEMBERS: usize = 28;

/// The error gives the position, and never quotes the input.
pub fn parse(bytes: &[u8]) -> Result<Value, serde_json::Error> {
    // Checked here at once, the text is not checked again string by string.
    let Ok(text) = str::from_utf8(bytes) else {
        return serde_json::from_slice(bytes).map(|Strict(value)| value);
    };
    let mut reader = serde_json::Deserializer::from_str(text);
    let room = (text.len() / MEMBER_BYTES).min(FEW_MEMBERS);
    let value = reader.deserialize_any(StrictVisitor { room })?;
    reader.end().map(|()| value)
}

pub fn parse_object(bytes: &[u8]) -> Result<Object, serde_json::Error> {
    match parse(bytes)? {
        Value::Object(object) => Ok(object),
        _ => Err(de::Error::custom("not a JSON object")),
    }
}

/// As `Object::get`, but quicker on something the size of a token.
pub fn member<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    if object.len() > FEW_MEMBERS {
        return object.get(name);
    }
    object.iter().find_map(|(key, value)| (key == name).then_some(value))
}

/// The member `name`, if it is text and not empty.
pub fn text<'a>(object: &'a Object, name: &str) -> Option<&'a str> {
    member(object, name)?.as_str().filter(|text| !text.is_empty())
}

/// An array's items, or any other value as the only item.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The non-empty strings of the member `name`, which is one string or a list.
pub fn texts<'a>(object: &'a Object, name: &str) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
    member(object, name).into_iter().flat_map(items).filter_map(Value::as_str).filter(|text| !text.is_empty())
}

/// An object without its members that are `null`.
pub fn without_nulls(mut object: Value) -> Value {
    if let Some(members) = object.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    object
}

/// `object` with the members of `more`, and without those that are `null`.
pub fn extended(mut object: Value, more: Value) -> Value {
    if let (Some(members), Value::Object(more)) = (object.as_object_mut(), more) {
        members.extend(more);
    }
    without_nulls(object)
}

struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StrictVisitor { room: 0 }).map(Self)
    }
}

struct StrictVisitor {
    /// Members to make room for. Only the outermost object gets any, so that small input stays small.
    room: usize,
}

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(Strict(item)) = sequence.next_element()? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let mut object = Object::with_capacity(self.room);
        while let Some(key) = members.next_key::<String>()? {
            match object.entry(key) {
                Entry::Vacant(entry) => entry.insert(members.next_value::<Strict>()?.0),
                Entry::Occupied(_) => return Err(de::Error::custom("a key is repeated")),
            };
        }
        Ok(Value::Object(object))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_key_is_refused_at_any_depth_and_in_any_spelling() {
        assert!(parse(br#"[{"a":{"b":1,"c":2}}]"#).is_ok());
        for text in [r#"{"a":1,"a":1}"#, r#"[{"a":{"b":1,"b":2}}]"#, r#"{"a":1,"\u0061":2}"#] {
            assert!(parse(text.as_bytes()).unwrap_err().to_string().contains("repeated"), "{text}");
        }
    }

    #[test]
    fn text_after_the_value_or_not_in_utf8_is_refused() {
        assert!(parse(b"{\"a\":\"b\"} ").is_ok());
        assert!(parse(b"{\"a\":\"b\"} {}").is_err());
        assert!(parse(b"{\"a\":\"\xff\"} ").is_err());
    }

    #[test]
    fn member_is_found_in_an_object_of_any_size() {
        for size in [1, FEW_MEMBERS, FEW_MEMBERS + 1] {
            let object: Object = (1..=size).map(|number| (number.to_string(), number.into())).collect();
            assert_eq!(member(&object, &size.to_string()), Some(&size.into()));
            assert_eq!(member(&object, "0"), None);
        }
    }

    #[test]
    fn deep_nesting_is_an_error_not_a_stack_overflow() {
        assert!(parse("[".repeat(100_000).as_bytes()).is_err());
    }
}
