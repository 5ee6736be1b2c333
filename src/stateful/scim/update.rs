//! Reading the body of a POST, PUT or PATCH into an [`Update`].
//!
//! The whole body is validated before any of it is applied. A POST or PUT is read as one `replace`
//! for each attribute, applied to an empty document, so all three methods share one set of rules.

use std::collections::HashSet;

use scim_v2::filter::PatchPath;
use serde_json::Value;
use uuid::Uuid;

use super::error::{ScimError, ScimResult, ScimType};
use super::filter::Predicate;
use super::operation::{Op, Operation};
use super::parser;
use super::schema::{AttributePath, ResourceType};
use super::value::{self, MAX_ITEMS, UnknownAttributes, get_ignoring_case};
use crate::stateful::directory::MemberChanges;
use crate::stateful::directory::records::Table;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

const MAX_DOCUMENT_BYTES: usize = 64 * 1024;
const MAX_NAME_BYTES: usize = 1024;
const MAX_COST: usize = 2 * MAX_ITEMS;

/// The validated changes that one request makes to one user or group.
pub struct Update {
    resource_type: &'static ResourceType,
    /// The id of the resource that a PATCH is for. `None` if the body is a whole resource.
    patched_id: Option<Uuid>,
    operations: Vec<Operation>,
    /// The number of values and filter terms in `operations`, which bounds the work of applying them.
    cost: usize,
    /// The changes to a group's members, which are stored apart from its document.
    pub members: MemberChanges,
}

/// What the `path` of an operation points at.
struct Target {
    path: AttributePath,
    value_filter: Option<Predicate>,
}

/// The error for a group member whose id is not that of a user in the tenant.
pub fn member_is_no_user(id: &str) -> ScimError {
    ScimType::InvalidValue.because(format!("The member {} is no user. Groups do not nest.", Quoted(id)))
}

impl Update {
    fn new(resource_type: &'static ResourceType, patched_id: Option<Uuid>) -> Self {
        Self { resource_type, patched_id, operations: Vec::new(), cost: 0, members: MemberChanges::default() }
    }

    /// Reads the body of a POST or a PUT (RFC 7644 sections 3.3 and 3.5.1).
    pub fn from_resource(resource_type: &'static ResourceType, body: &Object) -> ScimResult<Self> {
        let mut update = Self::new(resource_type, None);
        update.members.clear();
        update.read_attributes(Op::Replace, body)?;
        Ok(update)
    }

    /// Reads the body of a PATCH of the resource `id` (RFC 7644 section 3.5.2).
    pub fn from_patch(resource_type: &'static ResourceType, id: Uuid, body: &Object) -> ScimResult<Self> {
        let operations = match get_ignoring_case(body, "Operations")? {
            Some(Value::Array(operations)) if !operations.is_empty() => operations,
            _ => return Err(ScimType::InvalidSyntax.because("Operations must list one or more.")),
        };
        let mut update = Self::new(resource_type, Some(id));
        for operation in operations {
            let Value::Object(operation) = operation else {
                return Err(ScimType::InvalidSyntax.because("An operation must be an object."));
            };
            update.read_operation(operation)?;
        }
        Ok(update)
    }

    /// The document that `old` becomes. For a new resource, `old` is empty.
    pub fn apply(&self, old: &Object) -> ScimResult<Object> {
        let mut document = if self.is_patch() { old.clone() } else { Object::new() };
        for operation in &self.operations {
            operation.apply(&mut document)?;
            check_size(&document)?;
        }
        if self.resource_type.table == Table::Users && !self.is_patch() {
            // A new user is active by default. A PUT that leaves `active` out must not reactivate a user.
            let default = if old.is_empty() { Some(Value::Bool(true)) } else { old.get("active").cloned() };
            if let Some(default) = default {
                document.entry("active").or_insert(default);
            }
        }
        self.check_unique_attribute_is_set(&document)?;
        Ok(document)
    }

    fn is_patch(&self) -> bool {
        self.patched_id.is_some()
    }

    fn check_unique_attribute_is_set(&self, document: &Object) -> ScimResult<()> {
        let attribute = self.resource_type.unique_attribute;
        match document.get(attribute).and_then(Value::as_str) {
            Some(name) if !name.trim().is_empty() && name.len() <= MAX_NAME_BYTES => Ok(()),
            // RFC 7644 section 3.5.2.2 gives this type to the removal of a required attribute.
            None if self.is_patch() => Err(ScimType::Mutability.because(format!("{attribute} is required."))),
            _ => {
                let detail = format!("{attribute} is required, with {MAX_NAME_BYTES} bytes at most.");
                Err(ScimType::InvalidValue.because(detail))
            }
        }
    }

    fn read_operation(&mut self, operation: &Object) -> ScimResult<()> {
        let op_name = get_ignoring_case(operation, "op")?.and_then(Value::as_str).unwrap_or_default();
        let op = match op_name.to_ascii_lowercase().as_str() {
            "add" => Op::Add,
            "replace" => Op::Replace,
            "remove" => Op::Remove,
            _ => return Err(ScimType::InvalidSyntax.because("op must be add, replace or remove.")),
        };
        let path = get_ignoring_case(operation, "path")?.filter(|path| !path.is_null());
        let value = get_ignoring_case(operation, "value")?;

        if op == Op::Remove {
            // A remove whose `value` is misspelt would otherwise remove every item.
            if value.is_none() && operation.len() > 2 {
                return Err(ScimType::InvalidSyntax.because("A remove has only op, path and value."));
            }
            // RFC 7644 section 3.5.2.2.
            if path.is_none() {
                return Err(ScimType::NoTarget.because("A remove needs a path."));
            }
        } else if value.is_none() {
            return Err(ScimType::InvalidValue.because("An add or replace needs a value."));
        }

        let value = value.unwrap_or(&Value::Null);
        match path {
            Some(Value::String(path)) => self.read_attribute(op, path, value),
            Some(_) => Err(ScimType::InvalidPath.because("A path must be text.")),
            None => match value {
                Value::Object(attributes) => self.read_attributes(op, attributes),
                _ => Err(ScimType::InvalidValue.because("With no path, the value must be an object.")),
            },
        }
    }

    /// Reads an object of attributes. Each key is taken as a path, since Entra sends keys such as
    /// `name.givenName`.
    fn read_attributes(&mut self, op: Op, attributes: &Object) -> ScimResult<()> {
        let mut seen_keys = HashSet::new();
        for (key, value) in attributes {
            if !seen_keys.insert(key.to_ascii_lowercase()) {
                return Err(ScimType::InvalidSyntax.because(format!("{} is repeated.", Quoted(key))));
            }
            if self.is_echoed_read_only_attribute(key, value) {
                continue;
            }
            match value {
                Value::Object(core) if key.eq_ignore_ascii_case(self.resource_type.schema_urn) => {
                    self.read_attributes(op, core)?;
                }
                _ => self.read_attribute(op, key, value)?,
            }
        }
        Ok(())
    }

    /// Okta sends back read-only attributes that it was given, with no wish to change them.
    fn is_echoed_read_only_attribute(&self, key: &str, value: &Value) -> bool {
        match key.to_ascii_lowercase().as_str() {
            "schemas" | "meta" => true,
            "id" => value.as_str().and_then(|id| id.parse().ok()) == self.patched_id,
            "groups" => !self.is_patch() && value.as_array().is_some_and(Vec::is_empty),
            _ => false,
        }
    }

    fn read_attribute(&mut self, op: Op, path_text: &str, value: &Value) -> ScimResult<()> {
        let unknown = if self.is_patch() { UnknownAttributes::Refuse } else { UnknownAttributes::Ignore };
        // A PATCH is refused for an attribute that cannot be set. A POST or PUT goes on without it.
        let refuse_or_ignore = |scim_type: ScimType, fault: &str| match unknown {
            UnknownAttributes::Refuse => {
                Err(scim_type.because(format!("The path {} {fault}.", Quoted(path_text))))
            }
            UnknownAttributes::Ignore => Ok(()),
        };
        let Some(Target { path, value_filter }) = self.resolve_target(path_text)? else {
            return refuse_or_ignore(ScimType::InvalidPath, "names no attribute");
        };
        let Some(&attribute) = path.last() else { return Ok(()) };
        if attribute.is_write_only {
            return Ok(());
        }
        if path.iter().any(|attribute| attribute.is_read_only) {
            return refuse_or_ignore(ScimType::Mutability, "is read-only");
        }

        if self.resource_type.is_membership_path(&path) {
            let is_whole_member = path.len() == 1;
            return match value_filter {
                None if is_whole_member => self.read_members(op, value),
                Some(filter) if is_whole_member && op == Op::Remove => self.remove_matching_members(&filter),
                _ => refuse_or_ignore(
                    ScimType::Mutability,
                    "changes a member, which can only be added or removed",
                ),
            };
        }

        if attribute.name == "active" {
            // A remove with a value may be meant as a deactivation, but would not deactivate the user.
            if op == Op::Remove && !value.is_null() {
                return refuse_or_ignore(ScimType::InvalidValue, "is changed by replace");
            }
            // Null says neither that the user is active nor that they are not.
            if op != Op::Remove && value.is_null() {
                return refuse_or_ignore(ScimType::InvalidValue, "takes true or false");
            }
        }

        // A remove uses its value only to name items of a whole multi-valued attribute.
        let value = if op == Op::Remove && (value_filter.is_some() || !attribute.is_multi_valued) {
            Value::Null
        } else if value_filter.is_some() {
            value::normalize_single(attribute, value, unknown)?
        } else {
            value::normalize(attribute, value, unknown)?
        };
        self.push_operation(Operation { op, path, value_filter, value })
    }

    fn push_operation(&mut self, operation: Operation) -> ScimResult<()> {
        let value_count = json::items(&operation.value).len();
        let term_count = operation.value_filter.as_ref().map_or(1, Predicate::term_count);
        self.cost += value_count.max(term_count);
        if self.cost > MAX_COST {
            let detail = format!("Members aside, a request may change {MAX_COST} values at most.");
            return Err(ScimType::InvalidValue.because(detail));
        }
        self.operations.push(operation);
        Ok(())
    }

    /// `None` if the path cannot be parsed, or names no attribute of this resource type.
    fn resolve_target(&self, path_text: &str) -> ScimResult<Option<Target>> {
        let value_path = match parser::parse_path(path_text) {
            None => return Ok(None),
            Some(PatchPath::Attr(plain)) => {
                let path = self.resource_type.resolve(&plain);
                return Ok(path.map(|path| Target { path, value_filter: None }));
            }
            Some(PatchPath::Value(value_path)) => value_path,
        };
        let attribute = match self.resource_type.resolve(&value_path.attr).as_deref() {
            Some(&[attribute]) if attribute.is_multi_valued => attribute,
            _ => return Ok(None),
        };
        let value_filter = Predicate::from_value_filter(&value_path.filter, attribute)?;
        let mut path = vec![attribute];
        if let Some(name) = &value_path.sub_attr {
            let Some(sub_attribute) = attribute.sub_attribute(name) else { return Ok(None) };
            path.push(sub_attribute);
        }
        Ok(Some(Target { path, value_filter: Some(value_filter) }))
    }

    fn read_members(&mut self, op: Op, value: &Value) -> ScimResult<()> {
        // A remove with no value removes every member. Entra's remove has a value, and means only those.
        if op == Op::Replace || (op == Op::Remove && value.is_null()) {
            self.members.clear();
        }
        if value.is_null() {
            return Ok(());
        }
        for member in json::items(value) {
            let user_id = member_id(member)?;
            if op == Op::Remove {
                self.members.remove(user_id);
            } else {
                self.members.add(user_id);
            }
        }
        Ok(())
    }

    fn remove_matching_members(&mut self, filter: &Predicate) -> ScimResult<()> {
        let Some(ids) = filter.as_value_alternatives() else {
            return Err(ScimType::InvalidFilter.because("Pick members by value eq \"ID\"."));
        };
        for id in ids {
            self.members.remove(parse_member_id(id)?);
        }
        Ok(())
    }
}

fn check_size(document: &Object) -> ScimResult<()> {
    if serde_json::to_vec(document).is_ok_and(|text| text.len() <= MAX_DOCUMENT_BYTES) {
        return Ok(());
    }
    let detail = format!("Without its members, a resource may have {MAX_DOCUMENT_BYTES} bytes at most.");
    Err(ScimType::InvalidValue.because(detail))
}

fn member_id(member: &Value) -> ScimResult<Uuid> {
    if let Value::Object(member) = member
        && let Some(Value::String(id)) = get_ignoring_case(member, "value")?
    {
        return parse_member_id(id);
    }
    Err(ScimType::InvalidValue.because("A member needs a value."))
}

fn parse_member_id(id: &str) -> ScimResult<Uuid> {
    id.parse().map_err(|_| member_is_no_user(id))
}
