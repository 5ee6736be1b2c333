//! Evaluating filters (RFC 7644 section 3.4.2.2), and choosing the index that serves one.

use scim_v2::filter::{AttrExp, AttrPath, CompValue, CompareOp, Filter, ValFilter};
use serde_json::Value;
use uuid::Uuid;

use super::error::{ScimError, ScimResult, ScimType};
use super::schema::{Attribute, AttributePath, DataType, ResourceType};
use super::value;
use crate::stateful::directory::records::IndexKey;
use crate::util::clock;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

/// A filter whose attribute names and literals have been checked against a schema, so that
/// evaluating it cannot fail.
pub enum Predicate {
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
    Present(AttributePath),
    /// A comparison with a literal of the attribute's type. `ne` and comparisons with null never
    /// appear here: they are rewritten with `Not` and `Present`.
    Compare(AttributePath, CompareOp, Value),
    /// `emails[…]`: one item of a multi-valued attribute matches the whole inner predicate.
    AnyItem(AttributePath, Box<Predicate>),
}

fn unknown_attribute(path: &AttrPath) -> ScimError {
    ScimType::InvalidFilter.because(format!("There is no attribute {}.", Quoted(&path.to_string())))
}

impl Predicate {
    /// Resolves a search filter for `resource_type`. An attribute that only another of the
    /// `searched_types` has counts as having no value (RFC 7644 section 3.4.2.1).
    pub fn from_filter(
        filter: &Filter,
        resource_type: &'static ResourceType,
        searched_types: &[&'static ResourceType],
    ) -> ScimResult<Self> {
        let convert = |filter: &Filter| Self::from_filter(filter, resource_type, searched_types);
        let resolve = |path: &AttrPath| {
            let in_other_type = || searched_types.iter().find_map(|other| other.resolve(path));
            resource_type.resolve(path).or_else(in_other_type).ok_or_else(|| unknown_attribute(path))
        };
        match filter {
            Filter::And(filters) => Ok(Self::And(filters.iter().map(convert).collect::<ScimResult<_>>()?)),
            Filter::Or(filters) => Ok(Self::Or(filters.iter().map(convert).collect::<ScimResult<_>>()?)),
            Filter::Not(filter) => Ok(convert(filter)?.negated()),
            Filter::Attr(expression) => Self::from_expression(expression, resolve),
            Filter::ValuePath(value_path) => {
                let path = resolve(&value_path.attr)?;
                let attribute = path.last().ok_or_else(|| unknown_attribute(&value_path.attr))?;
                Ok(match Self::from_value_filter(&value_path.filter, attribute)? {
                    // `members[value eq "x"]` is `members.value eq "x"`, which an index can serve.
                    Self::Compare(sub_path, op, value) => Self::Compare([path, sub_path].concat(), op, value),
                    inner => Self::AnyItem(path, Box::new(inner)),
                })
            }
        }
    }

    /// Resolves the filter between square brackets, which applies to the items of `attribute`.
    pub fn from_value_filter(filter: &ValFilter, attribute: &'static Attribute) -> ScimResult<Self> {
        let convert = |filter: &ValFilter| Self::from_value_filter(filter, attribute);
        let resolve = |path: &AttrPath| match attribute.resolve(path) {
            Some(resolved) if path.uri.is_none() => Ok(resolved),
            _ => Err(unknown_attribute(path)),
        };
        match filter {
            ValFilter::And(filters) => Ok(Self::And(filters.iter().map(convert).collect::<ScimResult<_>>()?)),
            ValFilter::Or(filters) => Ok(Self::Or(filters.iter().map(convert).collect::<ScimResult<_>>()?)),
            ValFilter::Not(filter) => Ok(convert(filter)?.negated()),
            ValFilter::Attr(expression) => Self::from_expression(expression, resolve),
        }
    }

    fn from_expression(
        expression: &AttrExp,
        resolve: impl Fn(&AttrPath) -> ScimResult<AttributePath>,
    ) -> ScimResult<Self> {
        match expression {
            AttrExp::Present(name) => Ok(Self::Present(resolve(name)?)),
            AttrExp::Comparison(name, op, literal) => Self::from_comparison(resolve(name)?, op, literal)
                .ok_or_else(|| {
                    let detail = format!("{name} cannot be compared by {op} with that value.");
                    ScimType::InvalidFilter.because(detail)
                }),
        }
    }

    /// `None` if the operator or the literal does not suit the attribute's type.
    fn from_comparison(mut path: AttributePath, op: &CompareOp, literal: &CompValue) -> Option<Self> {
        let text = match literal {
            CompValue::Null => {
                return match op {
                    CompareOp::Eq => Some(Self::Present(path).negated()),
                    CompareOp::Ne => Some(Self::Present(path)),
                    _ => None,
                };
            }
            CompValue::Str(text) => text.clone(),
            other => other.to_string(),
        };
        // `members eq "x"` means `members.value eq "x"`.
        if let Some(value_attribute) = path.last()?.sub_attribute("value") {
            path.push(value_attribute);
        }
        let is_equality = matches!(op, CompareOp::Eq | CompareOp::Ne);
        let value = match path.last()?.data_type {
            DataType::String => Value::String(text),
            DataType::Boolean if is_equality => Value::Bool(value::parse_boolean(&text.into())?),
            // Written as stored times are, so that comparing the text compares the times.
            DataType::DateTime => Value::String(clock::rfc3339(clock::parse_rfc3339(&text)?)),
            DataType::Boolean | DataType::Complex => return None,
        };
        Some(match op {
            CompareOp::Ne => Self::Compare(path, CompareOp::Eq, value).negated(),
            _ => Self::Compare(path, op.clone(), value),
        })
    }

    fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// The number of comparisons in the predicate, as a measure of what evaluating it costs.
    pub fn term_count(&self) -> usize {
        match self {
            Self::And(operands) | Self::Or(operands) => operands.iter().map(Self::term_count).sum(),
            Self::Not(inner) | Self::AnyItem(_, inner) => inner.term_count(),
            Self::Present(_) | Self::Compare(..) => 1,
        }
    }

    /// Evaluates the predicate on a resource, or a value filter on one item.
    pub fn matches(&self, value: &Value) -> bool {
        match self {
            Self::And(operands) => operands.iter().all(|operand| operand.matches(value)),
            Self::Or(operands) => operands.iter().any(|operand| operand.matches(value)),
            Self::Not(inner) => !inner.matches(value),
            Self::Present(path) => any_value_at(value, path, &|actual| actual != ""),
            Self::AnyItem(path, inner) => any_value_at(value, path, &|item| inner.matches(item)),
            Self::Compare(path, op, expected) => {
                let Some(attribute) = path.last() else { return false };
                any_value_at(value, path, &|actual| compare(attribute, actual, op, expected))
            }
        }
    }

    /// The names along the path and the string, if the predicate is `path eq "string"`.
    fn as_string_equality(&self) -> Option<(Vec<&str>, &str)> {
        let Self::Compare(path, CompareOp::Eq, Value::String(text)) = self else { return None };
        Some((path.iter().map(|attribute| attribute.name.as_str()).collect(), text))
    }

    /// An index key under which every matching resource is found. `None` if the search must scan.
    pub fn index_key(&self, resource_type: &ResourceType) -> Option<IndexKey<'_>> {
        if let Self::And(operands) = self {
            // Keys are ordered with the most selective first.
            return operands.iter().filter_map(|operand| operand.index_key(resource_type)).min();
        }
        let (names, text) = self.as_string_equality()?;
        match names.as_slice() {
            ["id"] => Some(IndexKey::Id(id_or_nil(text))),
            ["userName"] => Some(IndexKey::UserName(text)),
            ["externalId"] if !text.is_empty() => Some(IndexKey::ExternalId(text)),
            ["displayName"] if !text.is_empty() => Some(IndexKey::DisplayName(text)),
            [name, "value"] if *name == resource_type.membership_attribute => {
                Some(IndexKey::MembershipWith(id_or_nil(text)))
            }
            _ => None,
        }
    }

    /// The ids of the only memberships that the result depends on, or `None` if it depends on all.
    /// This spares a search from loading every member of a large group.
    pub fn memberships_needed(&self, resource_type: &ResourceType) -> Option<Vec<Uuid>> {
        match self {
            Self::And(operands) | Self::Or(operands) => {
                let mut ids = Vec::new();
                for operand in operands {
                    ids.extend(operand.memberships_needed(resource_type)?);
                }
                Some(ids)
            }
            Self::Not(inner) => inner.memberships_needed(resource_type),
            Self::Present(path) | Self::Compare(path, ..) | Self::AnyItem(path, _) => {
                match self.index_key(resource_type) {
                    Some(IndexKey::MembershipWith(id)) => Some(vec![id]),
                    _ if resource_type.is_membership_path(path) => None,
                    _ => Some(Vec::new()),
                }
            }
        }
    }

    /// The strings, if the predicate is `value eq "a" or value eq "b" …`.
    pub fn as_value_alternatives(&self) -> Option<Vec<&str>> {
        if let Self::Or(operands) = self {
            let mut alternatives = Vec::new();
            for operand in operands {
                alternatives.extend(operand.as_value_alternatives()?);
            }
            return Some(alternatives);
        }
        let (names, text) = self.as_string_equality()?;
        (names == ["value"]).then(|| vec![text])
    }

    /// The smallest item that matches, if the predicate is only equalities joined by `and`.
    pub fn minimal_matching_item(&self) -> Option<Object> {
        let mut item = Object::new();
        match self {
            Self::And(operands) => {
                for operand in operands {
                    item.extend(operand.minimal_matching_item()?);
                }
            }
            Self::Compare(path, CompareOp::Eq, value) => {
                item.insert(path.first()?.name.clone(), value.clone());
            }
            _ => return None,
        }
        Some(item)
    }
}

/// Text that is no UUID becomes the nil id, which no resource has.
fn id_or_nil(text: &str) -> Uuid {
    text.parse().unwrap_or_default()
}

/// Whether a value at `path` meets `condition`. Of a multi-valued attribute, any one item may.
fn any_value_at(value: &Value, path: &[&Attribute], condition: &dyn Fn(&Value) -> bool) -> bool {
    let Some((attribute, sub_path)) = path.split_first() else { return condition(value) };
    let Some(inner) = value.get(&attribute.name) else { return false };
    json::items(inner).iter().any(|item| any_value_at(item, sub_path, condition))
}

/// Evaluates `actual op expected`. Strings are compared as the attribute's `caseExact` says, and
/// other values only for equality.
pub fn compare(attribute: &Attribute, actual: &Value, op: &CompareOp, expected: &Value) -> bool {
    let Some(actual_text) = actual.as_str() else { return actual == expected };
    let Some(expected_text) = expected.as_str() else { return false };
    let fold_case = |text: &str| if attribute.is_case_exact { text.to_owned() } else { text.to_lowercase() };
    let actual = fold_case(actual_text);
    let expected = fold_case(expected_text);
    match op {
        CompareOp::Eq => actual == expected,
        CompareOp::Ne => actual != expected,
        CompareOp::Co => actual.contains(&expected),
        CompareOp::Sw => actual.starts_with(&expected),
        CompareOp::Ew => actual.ends_with(&expected),
        CompareOp::Gt => actual > expected,
        CompareOp::Ge => actual >= expected,
        CompareOp::Lt => actual < expected,
        CompareOp::Le => actual <= expected,
    }
}
