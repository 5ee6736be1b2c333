//! One change to a document, by the rules of RFC 7644 section 3.5.2.

use scim_v2::filter::CompareOp;
use serde_json::{Value, json};

use super::error::{Bad, ScimResult};
use super::filter::{self, Test};
use super::schema::{Attribute, Path};
use super::value;
use crate::util::json::{self, Object};

#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    Add,
    Replace,
    Remove,
}

pub struct Change {
    pub op: Op,
    pub path: Path,
    /// Picks among the items of the list that `path` starts with.
    pub picks: Option<Test>,
    /// It conforms to the path. Null unassigns.
    pub value: Value,
}

impl Change {
    pub fn apply(&self, document: &mut Object) -> ScimResult<()> {
        match self.path.split_first() {
            Some((list, part)) if list.is_list => {
                if let Value::Array(items) = document.entry(&list.name).or_insert_with(|| json!([])) {
                    self.apply_to_list(list, part, items)?;
                    value::check_count(list, items)?;
                }
            }
            _ => set(document, &self.path, self.assigned()),
        }
        value::prune(document);
        Ok(())
    }

    fn assigned(&self) -> &Value {
        if self.op == Op::Remove { &Value::Null } else { &self.value }
    }

    fn apply_to_list(&self, list: &Attribute, part: &[&Attribute], items: &mut Vec<Value>) -> ScimResult<()> {
        if self.picks.is_some() || !part.is_empty() {
            return self.apply_to_items(list, part, items);
        }
        let sent = self.value.as_array().map_or(&[][..], Vec::as_slice);
        match self.op {
            Op::Replace => *items = sent.to_vec(),
            Op::Remove if self.value.is_null() => items.clear(),
            Op::Remove => items.retain(|item| !sent.iter().any(|sent| describes(list, sent, item))),
            Op::Add => {
                for item in sent.iter().cloned().map(json::without_nulls) {
                    if !items.contains(&item) {
                        let end = items.len();
                        items.push(item);
                        keep_one_primary(items, &[end]);
                    }
                }
            }
        }
        Ok(())
    }

    fn apply_to_items(
        &self,
        list: &Attribute,
        part: &[&Attribute],
        items: &mut Vec<Value>,
    ) -> ScimResult<()> {
        let value = self.assigned();
        let is_picked = |item: &Value| self.picks.as_ref().is_none_or(|test| test.passes(item));
        let mut picked: Vec<_> =
            (0..items.len()).filter(|at| items.get(*at).is_some_and(is_picked)).collect();
        if picked.is_empty() && !value.is_null() {
            // Entra adds to `emails[type eq "work"].value` before there is such an item.
            let created = match &self.picks {
                Some(test) => test.least_item().filter(|_| self.op == Op::Add),
                None => Some(Object::new()),
            };
            let no_target = || Bad::Target.because(format!("No value of {} matches the path.", list.name));
            picked.push(items.len());
            items.push(created.ok_or_else(no_target)?.into());
        }
        for at in &picked {
            match items.get_mut(*at) {
                Some(Value::Object(item)) if !part.is_empty() => set(item, part, value),
                Some(Value::Object(item)) if self.op == Op::Add => merge(item, list, value),
                Some(item) => *item = value.clone(),
                None => {}
            }
        }
        keep_one_primary(items, &picked);
        Ok(())
    }
}

fn set(object: &mut Object, path: &[&Attribute], value: &Value) {
    let Some((attribute, rest)) = path.split_first() else { return };
    // The old `$ref` of a manager would contradict a new `value`.
    let is_merged = value.is_object() && attribute.part("$ref").is_none();
    if rest.is_empty() && !is_merged {
        object.insert(attribute.name.clone(), value.clone());
    } else if let Value::Object(inner) = object.entry(&attribute.name).or_insert_with(|| json!({})) {
        if rest.is_empty() { merge(inner, attribute, value) } else { set(inner, rest, value) }
    }
}

/// Parts that are not sent stay.
fn merge(object: &mut Object, attribute: &Attribute, sent: &Value) {
    for (name, value) in sent.as_object().into_iter().flatten() {
        set(object, attribute.part(name).as_slice(), value);
    }
}

/// Whether `item` has all that is `sent`, which is something.
fn describes(list: &Attribute, sent: &Value, item: &Value) -> bool {
    let mut parts = sent.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()).peekable();
    parts.peek().is_some()
        && parts.all(|(name, wanted)| {
            let found = list.part(name).zip(item.get(name));
            found.is_some_and(|(part, found)| filter::compare(part, found, &CompareOp::Eq, wanted))
        })
}

/// An item that was just `changed` and is primary takes that from all others.
fn keep_one_primary(items: &mut [Value], changed: &[usize]) {
    let is_primary = |item: &Value| item.get("primary") == Some(&Value::Bool(true));
    let Some(winner) = changed.iter().rfind(|at| items.get(**at).is_some_and(is_primary)) else { return };
    for (_, item) in items.iter_mut().enumerate().filter(|(at, _)| at != winner) {
        item.get_mut("primary").into_iter().for_each(|primary| *primary = false.into());
    }
}
