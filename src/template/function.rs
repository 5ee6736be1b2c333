//! The `fn:` steps of a placeholder. Each turns a list of values into another.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use percent_encoding::percent_decode_str;

use super::format::Format;
use super::path::ClaimPath;
use crate::model::denial::{Denial, Limit};
use crate::util::json::Object;
use crate::util::pattern;

#[derive(Clone, Debug)]
pub(super) enum Argument {
    Constant(String),
    Claim(ClaimPath),
}

#[derive(Clone, Debug)]
pub(super) enum Function {
    Default(Argument),
    /// Keeps the values that pass.
    Filter(Test),
    /// Keeps all or none, by whether a value of the argument passes.
    FilterBy(Argument, Test),
    Split(String),
    Join(String),
    Before(String),
    After(String),
    Replace(String, String),
    /// Converts each value, and drops those that give nothing.
    Convert(fn(&str) -> Option<String>),
    Format(Format),
    Delete,
}

#[derive(Clone, Debug)]
pub(super) enum Test {
    Equal(Argument),
    NotEqual(Argument),
    Like(Argument),
    Exists(bool),
}

impl Function {
    pub fn new(name: &str, arguments: &[Argument]) -> Result<Self, String> {
        use Argument::{Claim, Constant};
        Ok(match (name, arguments) {
            ("default", [value]) => Self::Default(value.clone()),
            ("filter", [tested, test @ ..]) if matches!(tested, Claim(_)) || test.len() == 2 => {
                Self::FilterBy(tested.clone(), Test::new(test)?)
            }
            ("filter", test) => Self::Filter(Test::new(test)?),
            ("split", [Constant(separator)]) if !separator.is_empty() => Self::Split(separator.clone()),
            ("join", [Constant(separator)]) => Self::Join(separator.clone()),
            ("substring-before", [Constant(mark)]) => Self::Before(mark.clone()),
            ("substring-after", [Constant(mark)]) => Self::After(mark.clone()),
            ("replace", [Constant(old), Constant(new)]) if !old.is_empty() => {
                Self::Replace(old.clone(), new.clone())
            }
            ("format", [Constant(format)]) => Self::Format(Format::parse(format)?),
            ("lower", []) => Self::Convert(|value| Some(value.to_lowercase())),
            ("upper", []) => Self::Convert(|value| Some(value.to_uppercase())),
            ("trim", []) => Self::Convert(|value| Some(value.trim().to_owned())),
            ("url-encode", []) => {
                Self::Convert(|value| Some(url::form_urlencoded::byte_serialize(value.as_bytes()).collect()))
            }
            ("url-decode", []) => Self::Convert(|value| {
                Some(percent_decode_str(&value.replace('+', " ")).decode_utf8().ok()?.into())
            }),
            ("base64-encode", []) => Self::Convert(|value| Some(STANDARD.encode(value))),
            ("base64-decode", []) => Self::Convert(|value| {
                String::from_utf8(STANDARD_NO_PAD.decode(value.trim_end_matches('=')).ok()?).ok()
            }),
            ("delete", []) => Self::Delete,
            _ => {
                return Err(format!(
                    "there is no `fn:{name}` that takes these {} arguments",
                    arguments.len()
                ));
            }
        })
    }

    pub fn apply(
        &self,
        mut values: Vec<String>,
        claims: &Object,
        limit: Limit,
    ) -> Result<Vec<String>, Denial> {
        let each = |convert: &dyn Fn(&str) -> Option<String>| {
            values.iter().filter_map(|value| convert(value)).collect()
        };
        Ok(match self {
            Self::Default(fallback) if values.is_empty() => fallback.values(claims),
            _ if values.is_empty() => values,
            Self::Default(_) | Self::Delete => values,
            Self::Filter(test) => {
                values.retain(test.compile(claims));
                values
            }
            Self::FilterBy(tested, test) => {
                if tested.values_or_empty(claims).iter().any(test.compile(claims)) {
                    values
                } else {
                    Vec::new()
                }
            }
            Self::Split(separator) => values.iter().flat_map(|value| split(value, separator)).collect(),
            Self::Join(separator) => vec![values.join(separator)],
            Self::Before(mark) => each(&|value| Some(value.split_once(mark.as_str())?.0.to_owned())),
            Self::After(mark) => each(&|value| Some(value.split_once(mark.as_str())?.1.to_owned())),
            Self::Replace(old, new) => each(&|value| Some(value.replace(old, new))),
            Self::Convert(convert) => each(convert),
            Self::Format(format) => format.apply(&values, limit)?,
        })
    }
}

/// As Java splits: empty pieces at the end are dropped, unless the separator never occurs.
fn split(value: &str, separator: &str) -> Vec<String> {
    let mut pieces: Vec<_> = value.split(separator).map(str::to_owned).collect();
    while !value.is_empty() && pieces.pop_if(|piece| piece.is_empty()).is_some() {}
    pieces
}

impl Argument {
    fn values(&self, claims: &Object) -> Vec<String> {
        match self {
            Self::Constant(text) => vec![text.clone()],
            Self::Claim(path) => path.texts(claims),
        }
    }

    /// A missing claim compares as the empty string.
    fn values_or_empty(&self, claims: &Object) -> Vec<String> {
        Some(self.values(claims)).filter(|values| !values.is_empty()).unwrap_or_else(|| vec![String::new()])
    }
}

impl Test {
    fn new(arguments: &[Argument]) -> Result<Self, String> {
        let usage = "`fn:filter` takes 'eq', 'ne' or 'like' and a value, or 'exists'";
        let [Argument::Constant(operator), operands @ ..] = arguments else { return Err(usage.into()) };
        match (operator.as_str(), operands) {
            ("eq", [other]) => Ok(Self::Equal(other.clone())),
            ("ne", [other]) => Ok(Self::NotEqual(other.clone())),
            ("like", [other]) => Ok(Self::Like(other.clone())),
            ("exists", []) => Ok(Self::Exists(true)),
            ("exists", [Argument::Constant(wanted)]) => {
                wanted.parse().map(Self::Exists).map_err(|_| usage.into())
            }
            _ => Err(usage.into()),
        }
    }

    fn compile(&self, claims: &Object) -> impl Fn(&String) -> bool {
        let others = match self {
            Self::Equal(other) | Self::NotEqual(other) | Self::Like(other) => other.values_or_empty(claims),
            Self::Exists(_) => Vec::new(),
        };
        move |value| match self {
            Self::Equal(_) => others.contains(value),
            Self::NotEqual(_) => !others.contains(value),
            Self::Like(_) => {
                others.iter().flat_map(|like| like.split('|')).any(|like| pattern::matches(like, value))
            }
            Self::Exists(wanted) => value.is_empty() != *wanted,
        }
    }
}
