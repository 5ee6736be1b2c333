//! Reading JSON, and looking things up in it.

mod strict;

use serde_json::{Map, Value};

pub use self::strict::{parse, parse_merged_objects, parse_object, parse_outline};

/// A JSON object, such as a token's claims. Its members keep their order.
pub type Object = Map<String, Value>;

/// Up to this many members, comparing their names is cheaper than hashing one.
const MAX_SCANNED_MEMBERS: usize = 28;

/// The member `name`. It equals `Object::get`, but is quicker on an object the size of a token.
pub fn member<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    if object.len() > MAX_SCANNED_MEMBERS {
        return object.get(name);
    }
    object.iter().find_map(|(key, value)| (key == name).then_some(value))
}

/// The member `name`, if it is text and not empty.
pub fn string<'a>(object: &'a Object, name: &str) -> Option<&'a str> {
    member(object, name)?.as_str().filter(|text| !text.is_empty())
}

/// An array's items, or any other value as the only item.
pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The non-empty strings of the member `name`, which is one string or a list.
pub fn strings<'a>(object: &'a Object, name: &str) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn member_is_found_in_an_object_of_any_size() {
        for size in [1, MAX_SCANNED_MEMBERS, MAX_SCANNED_MEMBERS + 1] {
            let object: Object = (1..=size).map(|number| (number.to_string(), number.into())).collect();
            assert_eq!(member(&object, &size.to_string()), Some(&size.into()));
            assert_eq!(member(&object, "0"), None);
        }
    }
}
