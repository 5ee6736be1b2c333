//! Filters, resolved against a schema.

use scim_v2::filter::{AttrExp, AttrPath, CompValue, CompareOp, Filter, ValFilter};
use serde_json::Value;
use uuid::Uuid;

use super::error::{Bad, ScimError, ScimResult};
use super::schema::{Attribute, Kind, Path, Type};
use super::value;
use crate::stateful::directory::records::IndexKey;
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

pub enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    Not(Box<Test>),
    Present(Path),
    /// Never `ne`, and never with null. The value is as it was sent.
    Compare(Path, CompareOp, Value),
    /// Some one item of a list passes.
    Within(Path, Box<Test>),
}

fn unknown(path: &AttrPath) -> ScimError {
    Bad::Filter.because(format!("There is no attribute {}.", Quoted(&path.to_string())))
}

impl Test {
    /// An attribute that only another of the `searched` kinds has is one with no value.
    pub fn new(filter: &Filter, kind: &'static Kind, searched: &[&'static Kind]) -> ScimResult<Self> {
        let each = |filters: &[Filter]| -> ScimResult<_> {
            filters.iter().map(|filter| Self::new(filter, kind, searched)).collect()
        };
        let resolve = |named: &AttrPath| {
            let path = kind.resolve(named).or_else(|| searched.iter().find_map(|kind| kind.resolve(named)));
            path.ok_or_else(|| unknown(named))
        };
        match filter {
            Filter::And(filters) => each(filters).map(Self::All),
            Filter::Or(filters) => each(filters).map(Self::Any),
            Filter::Not(filter) => Ok(Self::new(filter, kind, searched)?.negated()),
            Filter::Attr(expression) => Self::of_expression(expression, resolve),
            Filter::ValuePath(within) => {
                let path = resolve(&within.attr)?;
                let list = path.last().ok_or_else(|| unknown(&within.attr))?;
                Ok(match Self::of_item(&within.filter, list)? {
                    Self::Compare(part, op, value) => Self::Compare([path, part].concat(), op, value),
                    test => Self::Within(path, Box::new(test)),
                })
            }
        }
    }

    /// A test for the items of `list`.
    pub fn of_item(filter: &ValFilter, list: &'static Attribute) -> ScimResult<Self> {
        let each = |filters: &[ValFilter]| -> ScimResult<_> {
            filters.iter().map(|filter| Self::of_item(filter, list)).collect()
        };
        let resolve = |named: &AttrPath| {
            list.resolve(named).filter(|_| named.uri.is_none()).ok_or_else(|| unknown(named))
        };
        match filter {
            ValFilter::And(filters) => each(filters).map(Self::All),
            ValFilter::Or(filters) => each(filters).map(Self::Any),
            ValFilter::Not(filter) => Ok(Self::of_item(filter, list)?.negated()),
            ValFilter::Attr(expression) => Self::of_expression(expression, resolve),
        }
    }

    fn of_expression(
        expression: &AttrExp,
        resolve: impl Fn(&AttrPath) -> ScimResult<Path>,
    ) -> ScimResult<Self> {
        let (named, op, literal) = match expression {
            AttrExp::Present(named) => return resolve(named).map(Self::Present),
            AttrExp::Comparison(named, op, literal) => (named, op, literal),
        };
        let mut path = resolve(named)?;
        let unfit = || Bad::Filter.because(format!("{named} cannot be compared by {op} with that value."));
        let is_equality = matches!(op, CompareOp::Eq | CompareOp::Ne);
        let text = match (literal, op) {
            (CompValue::Null, CompareOp::Eq) => return Ok(Self::Present(path).negated()),
            (CompValue::Null, CompareOp::Ne) => return Ok(Self::Present(path)),
            (CompValue::Null, _) => return Err(unfit()),
            (CompValue::Str(text), _) => text.clone(),
            (other, _) => other.to_string(),
        };
        // `members eq "x"` is about `members.value`.
        path.extend(path.last().and_then(|attribute| attribute.part("value")));
        let value = match path.last().map(|attribute| attribute.holds) {
            Some(Type::Text) => Some(text.into()),
            Some(Type::Boolean) if is_equality => value::boolean(&text.into()).map(Value::Bool),
            Some(Type::Time) => clock::parse_rfc3339(&text).map(|time| clock::rfc3339(time).into()),
            _ => None,
        };
        let value = value.ok_or_else(unfit)?;
        Ok(match op {
            CompareOp::Ne => Self::Compare(path, CompareOp::Eq, value).negated(),
            _ => Self::Compare(path, op.clone(), value),
        })
    }

    fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// How many comparisons one value can cost.
    pub fn terms(&self) -> usize {
        match self {
            Self::All(tests) | Self::Any(tests) => tests.iter().map(Self::terms).sum(),
            Self::Not(test) | Self::Within(_, test) => test.terms(),
            Self::Present(_) | Self::Compare(..) => 1,
        }
    }

    pub fn passes(&self, value: &Value) -> bool {
        match self {
            Self::All(tests) => tests.iter().all(|test| test.passes(value)),
            Self::Any(tests) => tests.iter().any(|test| test.passes(value)),
            Self::Not(test) => !test.passes(value),
            Self::Present(path) => any_at(value, path, &|found| found != ""),
            Self::Within(path, test) => any_at(value, path, &|item| test.passes(item)),
            Self::Compare(path, op, wanted) => path
                .last()
                .is_some_and(|attribute| any_at(value, path, &|found| compare(attribute, found, op, wanted))),
        }
    }

    /// The attribute names and the text, if this asks for equal text.
    fn equality(&self) -> Option<(Vec<&str>, &str)> {
        let Self::Compare(path, CompareOp::Eq, Value::String(text)) = self else { return None };
        Some((path.iter().map(|attribute| attribute.name.as_str()).collect(), text))
    }

    /// An index entry under which all that passes is found.
    pub fn key(&self, kind: &Kind) -> Option<IndexKey<'_>> {
        if let Self::All(tests) = self {
            return tests.iter().filter_map(|test| test.key(kind)).min();
        }
        let (names, text) = self.equality()?;
        match names.as_slice() {
            ["id"] => Some(IndexKey::Id(id_or_nil(text))),
            ["userName"] => Some(IndexKey::UserName(text)),
            ["externalId"] if !text.is_empty() => Some(IndexKey::ExternalId(text)),
            ["displayName"] if !text.is_empty() => Some(IndexKey::DisplayName(text)),
            [list, "value"] if *list == kind.links => Some(IndexKey::MembershipWith(id_or_nil(text))),
            _ => None,
        }
    }

    /// The only memberships that the outcome depends on, or `None` if it needs them all.
    pub fn links_needed(&self, kind: &Kind) -> Option<Vec<Uuid>> {
        match self {
            Self::All(tests) | Self::Any(tests) => {
                Some(tests.iter().map(|test| test.links_needed(kind)).collect::<Option<Vec<_>>>()?.concat())
            }
            Self::Not(test) => test.links_needed(kind),
            Self::Present(path) | Self::Compare(path, ..) | Self::Within(path, _) => match self.key(kind) {
                Some(IndexKey::MembershipWith(id)) => Some(vec![id]),
                _ => path.first().is_none_or(|first| first.name != kind.links).then(Vec::new),
            },
        }
    }

    /// The values, if this is a choice among `value eq "…"`.
    pub fn named_values(&self) -> Option<Vec<&str>> {
        match self {
            Self::Any(tests) => {
                Some(tests.iter().map(Self::named_values).collect::<Option<Vec<_>>>()?.concat())
            }
            _ => self.equality().filter(|(names, _)| names == &["value"]).map(|(_, text)| vec![text]),
        }
    }

    /// The least item that passes, if this asks only for equalities.
    pub fn least_item(&self) -> Option<Object> {
        match self {
            Self::All(tests) => Some(
                tests
                    .iter()
                    .map(Self::least_item)
                    .collect::<Option<Vec<_>>>()?
                    .into_iter()
                    .flatten()
                    .collect(),
            ),
            Self::Compare(path, CompareOp::Eq, value) => {
                Some(Object::from_iter([(path.first()?.name.clone(), value.clone())]))
            }
            _ => None,
        }
    }
}

/// Nothing has the nil id.
fn id_or_nil(text: &str) -> Uuid {
    text.parse().unwrap_or_default()
}

fn any_at(value: &Value, path: &[&Attribute], passes: &dyn Fn(&Value) -> bool) -> bool {
    let Some((first, rest)) = path.split_first() else { return passes(value) };
    value.get(&first.name).into_iter().flat_map(json::items).any(|item| any_at(item, rest, passes))
}

pub fn compare(attribute: &Attribute, found: &Value, op: &CompareOp, wanted: &Value) -> bool {
    let (Some(found), Some(wanted)) = (found.as_str(), wanted.as_str()) else { return found == wanted };
    let fold = |text: &str| if attribute.is_case_exact { text.to_owned() } else { text.to_lowercase() };
    let (found, wanted) = (fold(found), fold(wanted));
    match op {
        CompareOp::Eq => found == wanted,
        CompareOp::Ne => found != wanted,
        CompareOp::Co => found.contains(&wanted),
        CompareOp::Sw => found.starts_with(&wanted),
        CompareOp::Ew => found.ends_with(&wanted),
        CompareOp::Gt => found > wanted,
        CompareOp::Ge => found >= wanted,
        CompareOp::Lt => found < wanted,
        CompareOp::Le => found <= wanted,
    }
}
