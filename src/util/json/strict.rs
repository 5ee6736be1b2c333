//! JSON that has one reading, and a bounded size in memory.
//!
//! Parsers disagree on which of two equal keys wins, so neither does.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::map::Entry;

use super::{FEW_MEMBERS, Object};

/// About the size of a token's claim. It is used to guess the number of an object's members.
const MEMBER_BYTES: usize = 16;
/// A part takes about 100 bytes once parsed, and can be written in one. Each value and each key is a part,
/// and a list or an object is two. Any text may have this many, and one more for each [`BYTES_A_PART`].
const FREE_PARTS: usize = 16_384;
const BYTES_A_PART: usize = 6;
/// Enough for the members of a group that fill the default `scim_body_bytes`.
const MAX_PARTS: usize = 720_000;

/// The error gives the position, and never quotes the input.
pub fn parse(bytes: &[u8]) -> Result<Value, serde_json::Error> {
    parse_outline(bytes, usize::MAX)
}

pub fn parse_object(bytes: &[u8]) -> Result<Object, serde_json::Error> {
    match parse(bytes)? {
        Value::Object(object) => Ok(object),
        _ => Err(de::Error::custom("not a JSON object")),
    }
}

/// Checks all of the text, but keeps only the outer `levels`. Below those, a list or an object is `null`.
pub fn parse_outline(bytes: &[u8], levels: usize) -> Result<Value, serde_json::Error> {
    let parts_left = &Cell::new(MAX_PARTS.min(FREE_PARTS + bytes.len() / BYTES_A_PART));
    let strict = Strict { parts_left, levels, room: (bytes.len() / MEMBER_BYTES).min(FEW_MEMBERS) };
    // Checked here at once, the text is not checked again string by string.
    match str::from_utf8(bytes) {
        Ok(text) => strict.whole(serde_json::Deserializer::from_str(text)),
        Err(error) => Err(de::Error::custom(format!("not UTF-8 at byte {}", error.valid_up_to() + 1))),
    }
}

#[derive(Clone, Copy)]
struct Strict<'a> {
    parts_left: &'a Cell<usize>,
    levels: usize,
    /// Members to make room for.
    room: usize,
}

impl Strict<'_> {
    fn whole(
        self,
        mut reader: serde_json::Deserializer<serde_json::de::StrRead>,
    ) -> serde_json::Result<Value> {
        let value = self.deserialize(&mut reader)?;
        reader.end().map(|()| value)
    }

    fn spend<E: de::Error>(self) -> Result<(), E> {
        let left = self.parts_left.get().checked_sub(1);
        self.parts_left.set(left.ok_or_else(|| E::custom("too many values"))?);
        Ok(())
    }

    fn inner(self) -> Self {
        Self { levels: self.levels.saturating_sub(1), room: 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.spend()?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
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
        let parts_before = self.parts_left.get();
        if self.levels == 0 {
            while sequence.next_element_seed(self.inner())?.is_some() {
                self.parts_left.set(parts_before);
            }
            return Ok(Value::Null);
        }
        self.spend()?;
        let mut items = Vec::with_capacity(1);
        while let Some(item) = sequence.next_element_seed(self.inner())? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let parts_before = self.parts_left.get();
        self.spend()?;
        let mut object = Object::with_capacity(self.room);
        while let Some(key) = members.next_key::<String>()? {
            self.spend()?;
            match object.entry(key) {
                Entry::Vacant(entry) => entry.insert(members.next_value_seed(self.inner())?),
                Entry::Occupied(_) => return Err(de::Error::custom("a key is repeated")),
            };
        }
        if self.levels == 0 {
            self.parts_left.set(parts_before);
            return Ok(Value::Null);
        }
        Ok(Value::Object(object))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn list_of(item: &str, count: usize) -> Vec<u8> {
        format!("[{}]", vec![item; count].join(",")).into_bytes()
    }

    #[test]
    fn repeated_key_is_refused_at_any_depth_and_in_any_spelling() {
        for levels in [0, 1, usize::MAX] {
            assert!(parse_outline(br#"[{"a":{"b":1,"c":2}}]"#, levels).is_ok());
            for text in [r#"{"a":1,"a":1}"#, r#"[{"a":{"b":1,"b":2}}]"#, r#"{"a":1,"\u0061":2}"#] {
                let error = parse_outline(text.as_bytes(), levels).unwrap_err();
                assert!(error.to_string().contains("repeated"), "{text}");
            }
        }
    }

    #[test]
    fn text_after_the_value_or_not_in_utf8_is_refused() {
        assert!(parse(b"{\"a\":\"b\"} ").is_ok());
        assert!(parse(b"{\"a\":\"b\"} {}").is_err());
        assert!(parse(b"{\"a\":\"\xff\"} ").is_err());
    }

    #[test]
    fn deep_nesting_is_an_error_not_a_stack_overflow() {
        assert!(parse("[".repeat(100_000).as_bytes()).is_err());
    }

    #[test]
    fn dense_text_is_refused_unless_it_is_short_or_below_the_outline() {
        for item in ["0", "[[[[]]]]", r#"{"":{}}"#] {
            let (short, long) = (list_of(item, 2000), list_of(item, 50_000));
            assert!(parse(&short).is_ok(), "{item}");
            assert!(parse(&long).unwrap_err().to_string().contains("too many values"), "{item}");
            assert_eq!(parse_outline(&[b"[1,", &long[..], b"]"].concat(), 1).unwrap(), json!([1, null]));
        }
    }

    #[test]
    fn scim_members_fit_in_either_form() {
        let member = r#"{"value":"6f1f3c0e-8d55-4b7a-9c21-0a4e5d7b2c98"}"#;
        for item in [member, &format!(r#"{{"op":"add","path":"members","value":[{member}]}}"#)] {
            assert!(parse(&list_of(item, 50_000)).is_ok());
        }
    }
}
