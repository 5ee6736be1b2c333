//! Claim templates in Eclipse Ditto's placeholder syntax, compiled at load.

mod format;
mod function;
mod parse;
mod path;
#[cfg(test)]
mod tests;

use self::function::Function;
pub use self::path::ClaimPath;
use crate::model::denial::{Denial, Limit, Reason};
use crate::util::json::Object;

/// Text with placeholders, such as `team:{{ jwt:groups | fn:lower() }}`, that turns a token's claims into any
/// number of strings.
#[derive(Clone, Debug)]
pub struct Template {
    /// The template as it was written, for messages.
    pub text: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug)]
enum Part {
    Literal(String),
    /// A claim, and the functions that its values pass through in order.
    Placeholder(ClaimPath, Vec<Function>),
}

impl Template {
    /// Compiles `text`. The error says what is wrong, for the person who wrote the setting.
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self { text: text.to_owned(), parts: parse::parts(text)? })
    }

    /// Every combination of the placeholders' values, the leftmost varying slowest. A placeholder with no
    /// value leaves no combination. More than `limit` are refused, never cut short.
    pub fn expand(&self, claims: &Object, limit: Limit) -> Result<Vec<String>, Denial> {
        let mut values_by_part = Vec::with_capacity(self.parts.len());
        for part in &self.parts {
            values_by_part.push(part.values(claims, limit)?);
        }
        cartesian_product(values_by_part, limit)
    }
}

impl Part {
    fn values(&self, claims: &Object, limit: Limit) -> Result<Vec<String>, Denial> {
        match self {
            Self::Literal(text) => Ok(vec![text.clone()]),
            Self::Placeholder(path, functions) => {
                let mut values = path.texts(claims);
                for function in functions {
                    values = function.apply(values, claims, limit)?;
                }
                Ok(values)
            }
        }
    }
}

/// Every concatenation of one value from each part. Their number is checked before any is built.
fn cartesian_product(values_by_part: Vec<Vec<String>>, limit: Limit) -> Result<Vec<String>, Denial> {
    let count = values_by_part.iter().map(Vec::len).fold(1, usize::saturating_mul);
    if count == 0 {
        return Ok(Vec::new());
    }
    if count > limit.max {
        return Err(too_many_values(limit));
    }
    let mut parts = values_by_part.into_iter();
    let mut prefixes = parts.next().unwrap_or_else(|| vec![String::new()]);
    for values in parts {
        let mut extended = Vec::with_capacity(prefixes.len() * values.len());
        for prefix in &prefixes {
            extended.extend(values.iter().map(|value| [prefix, value.as_str()].concat()));
        }
        prefixes = extended;
    }
    Ok(prefixes)
}

/// `values`, or one empty string if there are none.
fn or_empty_string(values: Vec<String>) -> Vec<String> {
    if values.is_empty() { vec![String::new()] } else { values }
}

fn too_many_values(limit: Limit) -> Denial {
    Reason::TooManyValues.exceeds(limit, "the number of values from a template")
}
