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

#[derive(Clone, Debug)]
pub struct Template {
    pub text: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug)]
enum Part {
    Literal(String),
    Placeholder(ClaimPath, Vec<Function>),
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self { text: text.to_owned(), parts: parse::parts(text)? })
    }

    /// Every combination of the placeholders' values, the leftmost varying slowest.
    pub fn expand(&self, claims: &Object, limit: Limit) -> Result<Vec<String>, Denial> {
        let choices = self.parts.iter().map(|part| match part {
            Part::Literal(text) => Ok(vec![text.clone()]),
            Part::Placeholder(path, functions) => functions
                .iter()
                .try_fold(path.texts(claims), |values, function| function.apply(values, claims, limit)),
        });
        product(choices.collect::<Result<Vec<_>, _>>()?, limit)
    }
}

fn product(choices: Vec<Vec<String>>, limit: Limit) -> Result<Vec<String>, Denial> {
    let count = choices.iter().fold(1, |count: usize, values| count.saturating_mul(values.len()));
    if count == 0 {
        return Ok(Vec::new());
    }
    if count > limit.max {
        return Err(too_many_values(limit));
    }
    let combined = choices.into_iter().reduce(|starts, values| {
        starts
            .iter()
            .flat_map(|start| values.iter().map(move |value| [start, value.as_str()].concat()))
            .collect()
    });
    Ok(combined.unwrap_or_else(|| vec![String::new()]))
}

fn too_many_values(limit: Limit) -> Denial {
    Reason::TooManyValues.exceeds(limit, "the number of values from a template")
}
