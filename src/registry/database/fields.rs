//! Reading a document's fields. The registry writes `null` for most absent values, so the two are alike here.

use std::fmt;
use std::hash::{Hash, Hasher};

use mongodb::bson::{Bson, RawBsonRef, RawDocument, RawDocumentBuf, cstr};

use crate::util::quote::Quoted;

/// What is wrong with a document. It names a field, and never quotes a value.
#[derive(Clone, Debug, thiserror::Error)]
#[error("its {field} is not {expected}")]
pub struct Malformed {
    pub field: &'static str,
    pub expected: &'static str,
}

/// A document's `_id`, which can be of any type.
#[derive(Clone)]
pub struct DocumentId(RawDocumentBuf);

impl DocumentId {
    /// The id of `document`, which is `null` if it has none.
    pub fn of(document: &RawDocument) -> Self {
        let mut only_id = RawDocumentBuf::new();
        only_id.append(cstr!("_id"), document.get("_id").ok().flatten().unwrap_or(RawBsonRef::Null));
        Self(only_id)
    }

    /// The id as a query takes it.
    pub fn value(&self) -> Bson {
        self.0.get("_id").ok().flatten().and_then(|id| id.try_into().ok()).unwrap_or(Bson::Null)
    }
}

impl PartialEq for DocumentId {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_bytes() == other.0.as_bytes()
    }
}

impl Eq for DocumentId {}

impl Hash for DocumentId {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.0.as_bytes());
    }
}

impl fmt::Display for DocumentId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.value() {
            Bson::String(text) => Quoted(&text).fmt(formatter),
            Bson::ObjectId(id) => id.fmt(formatter),
            other => Quoted(&other.to_string()).fmt(formatter),
        }
    }
}

/// A document whose fields are read with their types checked.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a RawDocument);

impl<'a> Fields<'a> {
    /// The field, converted by `convert`, which gives `None` for a value that is not what is `expected`.
    pub fn read<T>(
        self,
        field: &'static str,
        expected: &'static str,
        convert: impl FnOnce(RawBsonRef<'a>) -> Option<T>,
    ) -> Result<Option<T>, Malformed> {
        let malformed = Malformed { field, expected };
        match self.0.get(field) {
            Ok(None | Some(RawBsonRef::Null)) => Ok(None),
            Ok(Some(value)) => convert(value).map(Some).ok_or(malformed),
            Err(_) => Err(malformed),
        }
    }

    /// Whether the field is there, even as `null`.
    pub fn has(self, field: &str) -> bool {
        !matches!(self.0.get(field), Ok(None))
    }

    /// A string.
    pub fn text(self, field: &'static str) -> Result<Option<&'a str>, Malformed> {
        self.read(field, "text", RawBsonRef::as_str)
    }

    /// A string that is there, and not empty.
    pub fn required_text(self, field: &'static str) -> Result<&'a str, Malformed> {
        self.text(field)?.filter(|text| !text.is_empty()).ok_or(Malformed { field, expected: "set" })
    }

    /// A boolean.
    pub fn flag(self, field: &'static str) -> Result<Option<bool>, Malformed> {
        self.read(field, "true or false", RawBsonRef::as_bool)
    }

    /// A whole number from 1 up. MongoDB's shell stores one as a float.
    pub fn count(self, field: &'static str) -> Result<Option<u64>, Malformed> {
        self.read(field, "a whole number from 1 up", |value| {
            let number = match value {
                RawBsonRef::Int32(number) => number.into(),
                RawBsonRef::Int64(number) => number,
                RawBsonRef::Double(number) if number.fract() == 0.0 => number as i64,
                _ => return None,
            };
            u64::try_from(number).ok().filter(|number| *number >= 1)
        })
    }

    /// A list of strings.
    pub fn texts(self, field: &'static str) -> Result<Vec<String>, Malformed> {
        Ok(self.read(field, "a list of names", all_texts)?.unwrap_or_default())
    }

    /// A list of strings, or one string.
    pub fn text_or_texts(self, field: &'static str) -> Result<Vec<String>, Malformed> {
        let convert = |value| match value {
            RawBsonRef::String(text) => Some(vec![text.to_owned()]),
            other => all_texts(other),
        };
        Ok(self.read(field, "a name or a list of names", convert)?.unwrap_or_default())
    }

    /// A list of documents.
    pub fn documents(self, field: &'static str) -> Result<Vec<Self>, Malformed> {
        let convert = |value: RawBsonRef<'a>| {
            value.as_array()?.into_iter().map(|item| item.ok()?.as_document().map(Fields)).collect()
        };
        Ok(self.read(field, "a list of objects", convert)?.unwrap_or_default())
    }
}

fn all_texts(value: RawBsonRef) -> Option<Vec<String>> {
    value.as_array()?.into_iter().map(|item| item.ok()?.as_str().map(str::to_owned)).collect()
}
