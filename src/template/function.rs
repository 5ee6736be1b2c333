//! The `fn:` steps of a placeholder. Each turns a list of values into another.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use percent_encoding::percent_decode_str;

use super::format::Format;
use super::or_empty_string;
use super::path::ClaimPath;
use crate::model::denial::{Denial, Limit};
use crate::util::json::Object;
use crate::util::pattern;

/// A function's argument: quoted text, or `jwt:<claim>`.
#[derive(Clone, Debug)]
pub(super) enum Argument {
    Constant(String),
    Claim(ClaimPath),
}

/// One compiled `fn:` step.
#[derive(Clone, Debug)]
pub(super) enum Function {
    /// Gives the argument if there are no values.
    Default(Argument),
    /// Keeps the values that satisfy the predicate.
    Filter(Predicate),
    /// Keeps all values if any value of the argument satisfies the predicate, and otherwise none.
    FilterBy(Argument, Predicate),
    Split(String),
    Join(String),
    SubstringBefore(String),
    SubstringAfter(String),
    Replace(String, String),
    /// Converts each value, and drops those that give nothing.
    Convert(fn(&str) -> Option<String>),
    Format(Format),
    /// Removes the whole placeholder. The parser does that, so this step is never applied.
    Delete,
}

/// The condition of `fn:filter`.
#[derive(Clone, Debug)]
pub(super) enum Predicate {
    Equal(Argument),
    NotEqual(Argument),
    /// Matches any of the wildcard patterns, which `|` separates.
    Like(Argument),
    /// Holds for a value that is not empty or, with `false`, for one that is.
    Exists(bool),
}

impl Function {
    /// The function `fn:<name>`, if there is one that takes these arguments.
    pub fn new(name: &str, arguments: &[Argument]) -> Result<Self, String> {
        use Argument::{Claim, Constant};
        Ok(match (name, arguments) {
            ("default", [value]) => Self::Default(value.clone()),
            ("filter", [subject, predicate @ ..]) if matches!(subject, Claim(_)) || predicate.len() == 2 => {
                Self::FilterBy(subject.clone(), Predicate::new(predicate)?)
            }
            ("filter", predicate) => Self::Filter(Predicate::new(predicate)?),
            ("split", [Constant(separator)]) if !separator.is_empty() => Self::Split(separator.clone()),
            ("join", [Constant(separator)]) => Self::Join(separator.clone()),
            ("substring-before", [Constant(marker)]) => Self::SubstringBefore(marker.clone()),
            ("substring-after", [Constant(marker)]) => Self::SubstringAfter(marker.clone()),
            ("replace", [Constant(old), Constant(new)]) if !old.is_empty() => {
                Self::Replace(old.clone(), new.clone())
            }
            ("format", [Constant(format)]) => Self::Format(Format::parse(format)?),
            ("lower", []) => Self::Convert(|value| Some(value.to_lowercase())),
            ("upper", []) => Self::Convert(|value| Some(value.to_uppercase())),
            ("trim", []) => Self::Convert(|value| Some(value.trim().to_owned())),
            ("url-encode", []) => Self::Convert(url_encode),
            ("url-decode", []) => Self::Convert(url_decode),
            ("base64-encode", []) => Self::Convert(|value| Some(STANDARD.encode(value))),
            ("base64-decode", []) => Self::Convert(base64_decode),
            ("delete", []) => Self::Delete,
            _ => {
                return Err(format!(
                    "there is no `fn:{name}` that takes these {} arguments",
                    arguments.len()
                ));
            }
        })
    }

    /// Applies this step. With no `values`, only `fn:default` gives any.
    pub fn apply(
        &self,
        mut values: Vec<String>,
        claims: &Object,
        limit: Limit,
    ) -> Result<Vec<String>, Denial> {
        let convert_each = |convert: &dyn Fn(&str) -> Option<String>| {
            values.iter().filter_map(|value| convert(value)).collect()
        };
        Ok(match self {
            Self::Default(fallback) if values.is_empty() => fallback.values(claims),
            _ if values.is_empty() => values,
            Self::Default(_) | Self::Delete => values,
            Self::Filter(predicate) => {
                values.retain(predicate.bind(claims));
                values
            }
            Self::FilterBy(subject, predicate) => {
                if subject.values_or_empty(claims).iter().any(predicate.bind(claims)) {
                    values
                } else {
                    Vec::new()
                }
            }
            Self::Split(separator) => values.iter().flat_map(|value| split(value, separator)).collect(),
            Self::Join(separator) => vec![values.join(separator)],
            Self::SubstringBefore(marker) => {
                convert_each(&|value| Some(value.split_once(marker.as_str())?.0.to_owned()))
            }
            Self::SubstringAfter(marker) => {
                convert_each(&|value| Some(value.split_once(marker.as_str())?.1.to_owned()))
            }
            Self::Replace(old, new) => convert_each(&|value| Some(value.replace(old, new))),
            Self::Convert(convert) => convert_each(convert),
            Self::Format(format) => format.apply(&values, limit)?,
        })
    }
}

fn url_encode(value: &str) -> Option<String> {
    Some(url::form_urlencoded::byte_serialize(value.as_bytes()).collect())
}

fn url_decode(value: &str) -> Option<String> {
    let with_spaces = value.replace('+', " ");
    let decoded = percent_decode_str(&with_spaces).decode_utf8().ok()?;
    Some(decoded.into_owned())
}

fn base64_decode(value: &str) -> Option<String> {
    let bytes = STANDARD_NO_PAD.decode(value.trim_end_matches('=')).ok()?;
    String::from_utf8(bytes).ok()
}

/// Splits as Ditto does, in Java: empty pieces at the end are dropped, unless the separator never occurs.
fn split(value: &str, separator: &str) -> Vec<String> {
    let mut pieces: Vec<_> = value.split(separator).map(str::to_owned).collect();
    while !value.is_empty() && pieces.last().is_some_and(String::is_empty) {
        pieces.pop();
    }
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
        or_empty_string(self.values(claims))
    }
}

impl Predicate {
    fn new(arguments: &[Argument]) -> Result<Self, String> {
        let usage = "`fn:filter` takes 'eq', 'ne' or 'like' and a value, or 'exists'";
        let [Argument::Constant(operator), operands @ ..] = arguments else { return Err(usage.into()) };
        match (operator.as_str(), operands) {
            ("eq", [operand]) => Ok(Self::Equal(operand.clone())),
            ("ne", [operand]) => Ok(Self::NotEqual(operand.clone())),
            ("like", [operand]) => Ok(Self::Like(operand.clone())),
            ("exists", []) => Ok(Self::Exists(true)),
            ("exists", [Argument::Constant(wanted)]) => {
                wanted.parse().map(Self::Exists).map_err(|_| usage.into())
            }
            _ => Err(usage.into()),
        }
    }

    /// The predicate as a closure, with its operand looked up in `claims` once.
    fn bind(&self, claims: &Object) -> impl Fn(&String) -> bool {
        let operands = match self {
            Self::Equal(operand) | Self::NotEqual(operand) | Self::Like(operand) => {
                operand.values_or_empty(claims)
            }
            Self::Exists(_) => Vec::new(),
        };
        move |value| match self {
            Self::Equal(_) => operands.contains(value),
            Self::NotEqual(_) => !operands.contains(value),
            Self::Like(_) => {
                let mut patterns = operands.iter().flat_map(|operand| operand.split('|'));
                patterns.any(|wildcard| pattern::matches(wildcard, value))
            }
            Self::Exists(true) => !value.is_empty(),
            Self::Exists(false) => value.is_empty(),
        }
    }
}
