//! Resources as clients see them, and `attributes` and `excludedAttributes`.

use scim_v2::filter::PatchPath;
use serde_json::{Value, json};
use uuid::Uuid;

use super::error::{Bad, ScimResult};
use super::schema::{Attribute, Kind, Path};
use super::{Call, grammar, value};
use crate::stateful::api::Parameters;
use crate::stateful::directory::records::{Membership, Record};
use crate::util::clock::rfc3339;
use crate::util::json::Object;
use crate::util::quote::Quoted;

const MAX_NAMES: usize = 256;

/// The attributes that a client asks for. Those that a kind does not have are passed over.
pub struct Selection {
    only: Vec<PatchPath>,
    excluded: Vec<PatchPath>,
}

impl Selection {
    /// Each text holds names, with commas between them.
    pub fn new(only: &[impl AsRef<str>], excluded: &[impl AsRef<str>]) -> ScimResult<Self> {
        Ok(Self { only: parse_names(only)?, excluded: parse_names(excluded)? })
    }

    pub fn of_query(query: &Parameters) -> ScimResult<Self> {
        Self::new(query.all("attributes"), query.all("excludedAttributes"))
    }

    pub fn names_attributes(&self) -> bool {
        !self.only.is_empty()
    }

    /// Memberships are read only if they will be shown.
    pub async fn show(&self, call: &Call, kind: &'static Kind, records: &[Record]) -> ScimResult<Vec<Value>> {
        let (only, excluded) = (resolve(&self.only, kind), resolve(&self.excluded, kind));
        let is_links = |path: &Path| path.first().is_some_and(|first| first.name == kind.links);
        let shows_links = (self.only.is_empty() || only.iter().any(is_links))
            && !excluded.iter().any(|path| is_links(path) && path.len() == 1);
        let mut resources = whole(call, kind, records, (!shows_links).then_some(&[])).await?;
        for resource in &mut resources {
            if self.names_attributes() {
                narrow(resource, &only.iter().map(Vec::as_slice).collect::<Vec<_>>(), true);
            }
            narrow(resource, &excluded.iter().map(Vec::as_slice).collect::<Vec<_>>(), false);
            resource.as_object_mut().into_iter().for_each(value::prune);
        }
        Ok(resources)
    }
}

fn parse_names(texts: &[impl AsRef<str>]) -> ScimResult<Vec<PatchPath>> {
    let names = texts.iter().flat_map(|text| text.as_ref().split(',')).map(str::trim);
    let parse = |(at, name)| match grammar::path(name) {
        _ if at >= MAX_NAMES => Err(Bad::Value.because(format!("Name {MAX_NAMES} attributes at most."))),
        path => path.ok_or_else(|| Bad::Path.because(format!("{} is no attribute's name.", Quoted(name)))),
    };
    names.filter(|name| !name.is_empty()).enumerate().map(parse).collect()
}

fn resolve(names: &[PatchPath], kind: &'static Kind) -> Vec<Path> {
    let resolve = |name: &PatchPath| match name {
        PatchPath::Attr(plain) => kind.resolve(plain),
        PatchPath::Value(filtered) => kind.resolve(&filtered.attr),
    };
    names.iter().filter_map(resolve).collect()
}

/// Keeps only what `paths` name, or else only what they do not.
fn narrow(value: &mut Value, paths: &[&[&Attribute]], keeps_named: bool) {
    match value {
        _ if paths.is_empty() && !keeps_named => {}
        Value::Array(items) => items.iter_mut().for_each(|item| narrow(item, paths, keeps_named)),
        Value::Object(object) => object.retain(|name, value| {
            let heads = paths.iter().filter_map(|path| path.split_first());
            let rests: Vec<_> =
                heads.filter(|(first, _)| first.name == *name).map(|(_, rest)| rest).collect();
            match name.as_str() {
                "id" | "schemas" => true,
                _ if rests.is_empty() => !keeps_named,
                _ if rests.iter().any(|rest| rest.is_empty()) => keeps_named,
                _ => {
                    narrow(value, &rests, keeps_named);
                    true
                }
            }
        }),
        _ => {}
    }
}

/// With all attributes, but only the memberships `among` some, if those are given.
pub async fn whole(
    call: &Call,
    kind: &Kind,
    records: &[Record],
    among: Option<&[Uuid]>,
) -> ScimResult<Vec<Value>> {
    let mut links = call.app.directory()?.memberships(kind.table, records, among).await?;
    let shown = |record: &Record| resource(call, kind, record, links.remove(&record.id).unwrap_or_default());
    Ok(records.iter().map(shown).collect())
}

fn resource(call: &Call, kind: &Kind, record: &Record, links: Vec<Membership>) -> Value {
    let extension = kind.extension.filter(|urn| record.document.contains_key(*urn));
    let schemas: Vec<_> = [kind.urn].into_iter().chain(extension).collect();
    let mut resource =
        Object::from_iter([("schemas".into(), json!(schemas)), ("id".into(), json!(record.id))]);
    resource.extend(record.document.clone());
    if !links.is_empty() {
        let shown = |Membership { id, name }| {
            let location = call.location(kind.linked_endpoint, id);
            match name {
                Some(name) => json!({"value": id, "$ref": location, "display": name, "type": "direct"}),
                None => json!({"value": id, "$ref": location, "type": "User"}),
            }
        };
        resource.insert(kind.links.into(), links.into_iter().map(shown).collect());
    }
    let meta = json!({
        "resourceType": kind.name,
        "created": rfc3339(record.created),
        "lastModified": rfc3339(record.modified),
        "location": call.location(kind.endpoint, record.id),
    });
    resource.insert("meta".into(), meta);
    resource.into()
}
