//! What the body of a POST, PUT or PATCH asks for. All of it is understood before any of it is done.

use std::collections::HashSet;

use scim_v2::filter::PatchPath;
use serde_json::Value;
use uuid::Uuid;

use super::change::{Change, Op};
use super::error::{Bad, ScimError, ScimResult};
use super::filter::Test;
use super::grammar;
use super::schema::{Kind, Path};
use super::value::{self, MAX_VALUES, Unknown, member};
use crate::stateful::directory::MemberChanges;
use crate::stateful::directory::records::Table;
use crate::util::json::{self, Object};
use crate::util::quote::Quoted;

const MAX_DOCUMENT: usize = 64 * 1024;
const MAX_NAME: usize = 1024;

pub struct Edit {
    kind: &'static Kind,
    /// The resource that a PATCH is for. `None` if the body is a whole resource.
    patched: Option<Uuid>,
    changes: Vec<Change>,
    /// The values and filter terms in `changes`, which bound the work of applying them.
    values: usize,
    pub members: MemberChanges,
}

pub fn no_such_user(id: &str) -> ScimError {
    Bad::Value.because(format!("The member {} is no user. Groups do not nest.", Quoted(id)))
}

impl Edit {
    fn new(kind: &'static Kind, patched: Option<Uuid>) -> Self {
        Self { kind, patched, changes: Vec::new(), values: 0, members: MemberChanges::default() }
    }

    pub fn of_resource(kind: &'static Kind, body: &Object) -> ScimResult<Self> {
        let mut edit = Self::new(kind, None);
        edit.members.clear();
        edit.read_attributes(Op::Replace, body)?;
        Ok(edit)
    }

    pub fn of_patch(kind: &'static Kind, id: Uuid, body: &Object) -> ScimResult<Self> {
        let mut edit = Self::new(kind, Some(id));
        let operations = member(body, "Operations")?.and_then(Value::as_array).filter(|all| !all.is_empty());
        for operation in operations.ok_or_else(|| Bad::Syntax.because("Operations must list one or more."))? {
            let object = operation.as_object();
            edit.read_operation(
                object.ok_or_else(|| Bad::Syntax.because("An operation must be an object."))?,
            )?;
        }
        Ok(edit)
    }

    /// The document that `old` becomes.
    pub fn apply(&self, old: &Object) -> ScimResult<Object> {
        let mut document = if self.patched.is_some() { old.clone() } else { Object::new() };
        for change in &self.changes {
            change.apply(&mut document)?;
            if !serde_json::to_vec(&document).is_ok_and(|text| text.len() <= MAX_DOCUMENT) {
                let why = format!("Without its members, a resource may have {MAX_DOCUMENT} bytes at most.");
                return Err(Bad::Value.because(why));
            }
        }
        if self.kind.table == Table::Users && self.patched.is_none() {
            let kept = if old.is_empty() { Some(true.into()) } else { old.get("active").cloned() };
            kept.map(|kept| document.entry("active").or_insert(kept));
        }
        let unique = self.kind.unique;
        match document.get(unique).and_then(Value::as_str) {
            Some(name) if !name.trim().is_empty() && name.len() <= MAX_NAME => Ok(document),
            None if self.patched.is_some() => Err(Bad::Mutability.because(format!("{unique} is required."))),
            _ => Err(Bad::Value.because(format!("{unique} is required, with {MAX_NAME} bytes at most."))),
        }
    }

    fn read_operation(&mut self, operation: &Object) -> ScimResult<()> {
        let op =
            match member(operation, "op")?.and_then(Value::as_str).map(str::to_ascii_lowercase).as_deref() {
                Some("add") => Op::Add,
                Some("replace") => Op::Replace,
                Some("remove") => Op::Remove,
                _ => return Err(Bad::Syntax.because("op must be add, replace or remove.")),
            };
        let (path, value) = (member(operation, "path")?, member(operation, "value")?);
        // With its `value` misspelt, it would remove everything.
        if op == Op::Remove && value.is_none() && operation.len() > 2 {
            return Err(Bad::Syntax.because("A remove has only op, path and value."));
        }
        match (op, path.filter(|path| !path.is_null()), value) {
            (Op::Remove, None, _) => Err(Bad::Target.because("A remove needs a path.")),
            (Op::Add | Op::Replace, _, None) => Err(Bad::Value.because("An add or replace needs a value.")),
            (_, None, Some(Value::Object(attributes))) => self.read_attributes(op, attributes),
            (_, None, _) => Err(Bad::Value.because("With no path, the value must be an object.")),
            (_, Some(Value::String(path)), _) => self.read_change(op, path, value.unwrap_or(&Value::Null)),
            (_, Some(_), _) => Err(Bad::Path.because("A path must be text.")),
        }
    }

    /// Each key is a path, as Entra has it.
    fn read_attributes(&mut self, op: Op, attributes: &Object) -> ScimResult<()> {
        let mut seen = HashSet::new();
        for (key, value) in attributes {
            let name = key.to_ascii_lowercase();
            // Okta echoes these.
            let is_echo = match name.as_str() {
                "schemas" | "meta" => true,
                "id" => value.as_str().and_then(|id| id.parse().ok()) == self.patched,
                "groups" => self.patched.is_none() && value.as_array().is_some_and(Vec::is_empty),
                _ => false,
            };
            if !seen.insert(name) {
                return Err(Bad::Syntax.because(format!("{} is repeated.", Quoted(key))));
            }
            match value {
                _ if is_echo => {}
                Value::Object(core) if key.eq_ignore_ascii_case(self.kind.urn) => {
                    self.read_attributes(op, core)?
                }
                _ => self.read_change(op, key, value)?,
            }
        }
        Ok(())
    }

    fn read_change(&mut self, op: Op, named: &str, value: &Value) -> ScimResult<()> {
        let unknown = if self.patched.is_some() { Unknown::Refused } else { Unknown::Ignored };
        let refuse = |bad: Bad, why: &str| match unknown {
            Unknown::Refused => Err(bad.because(format!("The path {} {why}.", Quoted(named)))),
            Unknown::Ignored => Ok(()),
        };
        let Some((path, picks)) = self.target(named)? else { return refuse(Bad::Path, "names no attribute") };
        let Some(&last) = path.last().filter(|last| !last.is_write_only) else { return Ok(()) };
        if path.iter().any(|attribute| attribute.is_read_only) {
            return refuse(Bad::Mutability, "is read-only");
        }
        if path.first().is_some_and(|first| first.name == self.kind.links) {
            return match (path.len(), picks) {
                (1, None) => self.read_members(op, value),
                (1, Some(picks)) if op == Op::Remove => self.remove_members(&picks),
                _ => refuse(Bad::Mutability, "changes a member, which can only be added or removed"),
            };
        }
        let value = match op {
            // It may be meant as a deactivation, and would change nothing.
            Op::Remove if last.name == "active" && !value.is_null() => {
                return refuse(Bad::Value, "is changed by replace");
            }
            Op::Remove if picks.is_some() || !last.is_list => Value::Null,
            // It says neither.
            _ if value.is_null() && last.name == "active" => {
                return refuse(Bad::Value, "takes true or false");
            }
            _ if picks.is_some() => value::conform_one(last, value, unknown)?,
            _ => value::conform(last, value, unknown)?,
        };
        self.values += json::items(&value).len().max(picks.as_ref().map_or(1, Test::terms));
        if self.values > 2 * MAX_VALUES {
            let why = format!("Members aside, a request may change {} values at most.", 2 * MAX_VALUES);
            return Err(Bad::Value.because(why));
        }
        self.changes.push(Change { op, path, picks, value });
        Ok(())
    }

    fn target(&self, named: &str) -> ScimResult<Option<(Path, Option<Test>)>> {
        let filtered = match grammar::path(named) {
            None => return Ok(None),
            Some(PatchPath::Attr(plain)) => return Ok(self.kind.resolve(&plain).map(|path| (path, None))),
            Some(PatchPath::Value(filtered)) => filtered,
        };
        let path = self.kind.resolve(&filtered.attr);
        let Some(&[list]) = path.as_deref().filter(|path| path.iter().all(|list| list.is_list)) else {
            return Ok(None);
        };
        let picks = Test::of_item(&filtered.filter, list)?;
        let path = match &filtered.sub_attr {
            Some(name) => list.part(name).map(|part| vec![list, part]),
            None => Some(vec![list]),
        };
        Ok(path.map(|path| (path, Some(picks))))
    }

    fn read_members(&mut self, op: Op, value: &Value) -> ScimResult<()> {
        // Entra's remove has a value, and means only those members.
        if op == Op::Replace || (op == Op::Remove && value.is_null()) {
            self.members.clear();
        }
        for item in json::items(value).iter().filter(|_| !value.is_null()) {
            let id = item.as_object().map(|item| member(item, "value")).transpose()?.flatten();
            let id =
                id.and_then(Value::as_str).ok_or_else(|| Bad::Value.because("A member needs a value."))?;
            let user = id.parse().map_err(|_| no_such_user(id))?;
            if op == Op::Remove { self.members.remove(user) } else { self.members.add(user) }
        }
        Ok(())
    }

    fn remove_members(&mut self, picks: &Test) -> ScimResult<()> {
        let ids =
            picks.named_values().ok_or_else(|| Bad::Filter.because("Pick members by value eq \"ID\"."))?;
        for id in ids {
            self.members.remove(id.parse().map_err(|_| no_such_user(id))?);
        }
        Ok(())
    }
}
