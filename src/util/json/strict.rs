//! JSON that has one reading, and a bounded size in memory.
//!
//! Parsers disagree on which of two equal keys wins, so a repeated key is refused (RFC 8259 section 4).
//!
//! Memory is counted in *parts*. Each value and each key is a part, and a list or an object is two. A part takes
//! about 100 bytes once parsed, yet can be written in one, so the length of the text is no useful bound.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::map::Entry;

use super::{MAX_SCANNED_MEMBERS, Object};

/// About the size of a token's claim. It is used to guess the number of an object's members.
const TYPICAL_MEMBER_BYTES: usize = 16;
/// The parts that any text may have.
const BASE_PARTS: usize = 16_384;
/// A text may have one more part for each this many bytes.
const BYTES_PER_EXTRA_PART: usize = 6;
/// The parts that no text may exceed. It is enough for the members of a group that fill the default
/// `scim_body_bytes`.
const MAX_PARTS: usize = 720_000;

/// Parses any JSON value. The error gives the position, and never quotes the input: the test
/// `error_never_quotes_the_input` guards that.
pub fn parse(bytes: &[u8]) -> Result<Value, serde_json::Error> {
    parse_outline(bytes, usize::MAX)
}

/// As [`parse`], for a text that must be an object.
pub fn parse_object(bytes: &[u8]) -> Result<Object, serde_json::Error> {
    match parse(bytes)? {
        Value::Object(object) => Ok(object),
        _ => Err(de::Error::custom("not a JSON object")),
    }
}

/// Parses one or more objects in a row, and merges them. A key may not be in two of them.
pub fn parse_merged_objects(text: &str) -> Result<Object, serde_json::Error> {
    let parts_left = &part_budget(text.len());
    let visitor = StrictVisitor { parts_left, levels: usize::MAX, object_capacity: 1 };
    let mut reader = serde_json::Deserializer::from_str(text);
    let mut merged = Object::new();
    let mut count = 0;
    // At anything but the end of the text, `end` fails and consumes only white space.
    while count == 0 || reader.end().is_err() {
        count += 1;
        let Value::Object(object) = visitor.deserialize(&mut reader)? else {
            return Err(de::Error::custom("not a JSON object"));
        };
        for (key, value) in object {
            if merged.insert(key, value).is_some() {
                return Err(de::Error::custom(format!(
                    "object {count} repeats a name of an earlier one; keep one"
                )));
            }
        }
    }
    Ok(merged)
}

/// The parts that a text of this many bytes may have.
fn part_budget(length: usize) -> Cell<usize> {
    Cell::new(MAX_PARTS.min(BASE_PARTS + length / BYTES_PER_EXTRA_PART))
}

/// Checks all of the text, but keeps only the outer `levels`. Below those, a list or an object is `null`.
pub fn parse_outline(bytes: &[u8], levels: usize) -> Result<Value, serde_json::Error> {
    let parts_left = &part_budget(bytes.len());
    let object_capacity = (bytes.len() / TYPICAL_MEMBER_BYTES).min(MAX_SCANNED_MEMBERS);
    let visitor = StrictVisitor { parts_left, levels, object_capacity };
    // UTF-8 is checked once for the whole text, which spares serde_json a check of each string.
    match str::from_utf8(bytes) {
        Ok(text) => visitor.parse_to_end(serde_json::Deserializer::from_str(text)),
        Err(error) => Err(de::Error::custom(format!("not UTF-8 at byte {}", error.valid_up_to() + 1))),
    }
}

/// Builds a `Value`, refusing repeated keys and counting parts.
#[derive(Clone, Copy)]
struct StrictVisitor<'a> {
    /// The budget of the whole text.
    parts_left: &'a Cell<usize>,
    /// How many more levels of lists and objects are kept. What is not kept gives its parts back.
    levels: usize,
    /// The number of members to allocate for, if this value is an object.
    object_capacity: usize,
}

impl StrictVisitor<'_> {
    fn parse_to_end(
        self,
        mut reader: serde_json::Deserializer<serde_json::de::StrRead>,
    ) -> serde_json::Result<Value> {
        let value = self.deserialize(&mut reader)?;
        reader.end()?;
        Ok(value)
    }

    fn spend_part<E: de::Error>(self) -> Result<(), E> {
        let left = self.parts_left.get().checked_sub(1);
        self.parts_left.set(left.ok_or_else(|| E::custom("too many values"))?);
        Ok(())
    }

    fn for_child(self) -> Self {
        Self { levels: self.levels.saturating_sub(1), object_capacity: 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for StrictVisitor<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.spend_part()?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for StrictVisitor<'_> {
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
            while sequence.next_element_seed(self.for_child())?.is_some() {
                self.parts_left.set(parts_before);
            }
            return Ok(Value::Null);
        }
        self.spend_part()?;
        let mut items = Vec::with_capacity(1);
        while let Some(item) = sequence.next_element_seed(self.for_child())? {
            items.push(item);
        }
        Ok(Value::Array(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Value, A::Error> {
        let parts_before = self.parts_left.get();
        self.spend_part()?;
        let mut object = Object::with_capacity(self.object_capacity);
        while let Some(key) = members.next_key::<String>()? {
            self.spend_part()?;
            match object.entry(key) {
                Entry::Vacant(entry) => entry.insert(members.next_value_seed(self.for_child())?),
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

    /// The input may hold a secret, and these errors reach logs and answers in serde_json's wording.
    #[test]
    fn error_never_quotes_the_input() {
        for text in [
            "hunter2",
            r#""hunter2""#,
            r#"{hunter2:1}"#,
            r#"{"a":hunter2}"#,
            r#"{"a":"hunter2"#,
            r#"{"a":"hunter2\q"}"#,
            r#"{"hunter2":1,"hunter2":1}"#,
            r#"{} "hunter2""#,
        ] {
            let error = parse_object(text.as_bytes()).unwrap_err().to_string();
            assert!(!error.contains("unter2"), "{error}");
        }
    }

    #[test]
    fn deep_nesting_is_an_error_not_a_stack_overflow() {
        assert!(parse("[".repeat(100_000).as_bytes()).is_err());
    }

    #[test]
    fn dense_text_is_refused_unless_it_is_short_or_below_the_outline() {
        for item in ["0", "[[[[]]]]", r#"{"":{}}"#] {
            let short = list_of(item, 2000);
            let long = list_of(item, 50_000);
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
