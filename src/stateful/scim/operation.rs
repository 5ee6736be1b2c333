//! Applying one add, replace or remove operation to a resource's document (RFC 7644 section 3.5.2).

use scim_v2::filter::CompareOp;
use serde_json::{Value, json};

use super::error::{ScimResult, ScimType};
use super::filter::{self, Predicate};
use super::schema::{Attribute, AttributePath};
use super::value;
use crate::util::json::{self, Object};

/// The `op` of a PATCH operation.
#[derive(Clone, Copy, PartialEq)]
pub enum Op {
    /// RFC 7644 section 3.5.2.1.
    Add,
    /// RFC 7644 section 3.5.2.2.
    Remove,
    /// RFC 7644 section 3.5.2.3.
    Replace,
}

/// One validated operation on one attribute.
pub struct Operation {
    pub op: Op,
    pub path: AttributePath,
    /// The filter in `emails[type eq "work"]`. It selects items of the multi-valued attribute
    /// that `path` starts with.
    pub value_filter: Option<Predicate>,
    /// The value, normalized for the attribute at `path`. Null unassigns the attribute.
    pub value: Value,
}

impl Operation {
    /// Changes `document` in place. After an error the document may be partly changed.
    pub fn apply(&self, document: &mut Object) -> ScimResult<()> {
        match self.path.split_first() {
            Some((attribute, sub_path)) if attribute.is_multi_valued => {
                if let Value::Array(items) = document.entry(&attribute.name).or_insert_with(|| json!([])) {
                    if self.value_filter.is_none() && sub_path.is_empty() {
                        self.apply_to_whole_list(attribute, items);
                    } else {
                        self.apply_to_selected_items(attribute, sub_path, items)?;
                    }
                    value::check_item_count(attribute, items)?;
                }
            }
            _ => assign(document, &self.path, self.value_to_assign()),
        }
        value::remove_unassigned(document);
        Ok(())
    }

    fn value_to_assign(&self) -> &Value {
        if self.op == Op::Remove { &Value::Null } else { &self.value }
    }

    fn apply_to_whole_list(&self, attribute: &Attribute, items: &mut Vec<Value>) {
        let sent_items = self.value.as_array().map(Vec::as_slice).unwrap_or_default();
        match self.op {
            Op::Replace => *items = sent_items.to_vec(),
            Op::Remove if self.value.is_null() => items.clear(),
            Op::Remove => {
                items.retain(|item| !sent_items.iter().any(|sent| item_matches(attribute, item, sent)));
            }
            Op::Add => {
                for item in sent_items.iter().cloned().map(json::without_nulls) {
                    if !items.contains(&item) {
                        let index = items.len();
                        items.push(item);
                        keep_one_primary(items, &[index]);
                    }
                }
            }
        }
    }

    /// Changes the items that the value filter selects, or every item if there is no filter.
    fn apply_to_selected_items(
        &self,
        attribute: &Attribute,
        sub_path: &[&Attribute],
        items: &mut Vec<Value>,
    ) -> ScimResult<()> {
        let value = self.value_to_assign();
        let mut selected = Vec::new();
        for (index, item) in items.iter().enumerate() {
            if self.value_filter.as_ref().is_none_or(|filter| filter.matches(item)) {
                selected.push(index);
            }
        }
        if selected.is_empty() && !value.is_null() {
            let Some(new_item) = self.item_to_create() else {
                let detail = format!("No value of {} matches the path.", attribute.name);
                return Err(ScimType::NoTarget.because(detail));
            };
            selected.push(items.len());
            items.push(new_item.into());
        }
        for index in &selected {
            match items.get_mut(*index) {
                Some(Value::Object(item)) if !sub_path.is_empty() => assign(item, sub_path, value),
                Some(Value::Object(item)) if self.op == Op::Add => merge(item, attribute, value),
                Some(item) => *item = value.clone(),
                None => {}
            }
        }
        keep_one_primary(items, &selected);
        Ok(())
    }

    /// The item to start from when the path selects none. `None` if the operation must fail instead.
    fn item_to_create(&self) -> Option<Object> {
        match &self.value_filter {
            None => Some(Object::new()),
            // Entra adds to `emails[type eq "work"].value` before there is such an item.
            Some(filter) if self.op == Op::Add => filter.minimal_matching_item(),
            Some(_) => None,
        }
    }
}

/// Sets the attribute at `path`, and creates the objects that lead to it.
fn assign(object: &mut Object, path: &[&Attribute], value: &Value) {
    let Some((attribute, sub_path)) = path.split_first() else { return };
    // A reference, such as `manager`, is replaced whole: its old `$ref` would contradict a new `value`.
    let is_merged = value.is_object() && attribute.sub_attribute("$ref").is_none();
    if sub_path.is_empty() && !is_merged {
        object.insert(attribute.name.clone(), value.clone());
        return;
    }
    let Value::Object(inner) = object.entry(&attribute.name).or_insert_with(|| json!({})) else { return };
    if sub_path.is_empty() {
        merge(inner, attribute, value);
    } else {
        assign(inner, sub_path, value);
    }
}

/// Sets the sub-attributes that are in `sent`, and leaves the others (RFC 7644 section 3.5.2.3).
fn merge(object: &mut Object, attribute: &Attribute, sent: &Value) {
    let Some(sent) = sent.as_object() else { return };
    for (name, value) in sent {
        if let Some(sub_attribute) = attribute.sub_attribute(name) {
            assign(object, &[sub_attribute], value);
        }
    }
}

/// Whether `item` has each sub-attribute value that `pattern` has. An empty pattern matches nothing.
fn item_matches(attribute: &Attribute, item: &Value, pattern: &Value) -> bool {
    let Some(pattern) = pattern.as_object() else { return false };
    let mut expected_values = pattern.iter().filter(|(_, value)| !value.is_null()).peekable();
    if expected_values.peek().is_none() {
        return false;
    }
    expected_values.all(|(name, expected)| {
        let Some(sub_attribute) = attribute.sub_attribute(name) else { return false };
        item.get(name).is_some_and(|actual| filter::compare(sub_attribute, actual, &CompareOp::Eq, expected))
    })
}

/// If a changed item is primary, no other item stays primary (RFC 7643 section 2.4). Among
/// several such items the last one wins.
fn keep_one_primary(items: &mut [Value], changed_indexes: &[usize]) {
    let is_primary = |item: &Value| item.get("primary") == Some(&Value::Bool(true));
    let winner = changed_indexes.iter().rfind(|index| items.get(**index).is_some_and(is_primary));
    let Some(&winner) = winner else { return };
    for (index, item) in items.iter_mut().enumerate() {
        if index != winner
            && let Some(primary) = item.get_mut("primary")
        {
            *primary = false.into();
        }
    }
}
