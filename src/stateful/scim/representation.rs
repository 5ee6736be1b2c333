//! Turning stored records into the resources that clients see, whole or in part.

use scim_v2::filter::PatchPath;
use serde_json::{Value, json};
use uuid::Uuid;

use super::context::ScimContext;
use super::error::{ScimResult, ScimType};
use super::schema::{Attribute, AttributePath, ResourceType};
use super::{ScimJson, parser, value};
use crate::stateful::api::Parameters;
use crate::stateful::directory::records::{Membership, Record};
use crate::util::clock::rfc3339;
use crate::util::json::Object;
use crate::util::quote::Quoted;

const MAX_ATTRIBUTE_NAMES: usize = 256;

/// The `attributes` and `excludedAttributes` parameters (RFC 7644 section 3.9). A name that a
/// resource type does not have is ignored.
pub struct Projection {
    included: Vec<PatchPath>,
    excluded: Vec<PatchPath>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Include,
    Exclude,
}

impl Projection {
    /// Each string is a list of attribute names, separated by commas.
    pub fn new(included: &[impl AsRef<str>], excluded: &[impl AsRef<str>]) -> ScimResult<Self> {
        Ok(Self { included: parse_names(included)?, excluded: parse_names(excluded)? })
    }

    /// Reads the two parameters from a request's query.
    pub fn from_query(query: &Parameters) -> ScimResult<Self> {
        Self::new(query.all("attributes"), query.all("excludedAttributes"))
    }

    /// Whether the client named the attributes that it wants.
    pub fn has_attributes_parameter(&self) -> bool {
        !self.included.is_empty()
    }

    /// Renders `records` with the attributes that were asked for. Memberships are loaded only if
    /// they are among those.
    pub async fn render(
        &self,
        context: &ScimContext,
        resource_type: &'static ResourceType,
        records: &[Record],
    ) -> ScimResult<Vec<Value>> {
        let included = resolve_names(&self.included, resource_type);
        let excluded = resolve_names(&self.excluded, resource_type);
        let included: Vec<_> = included.iter().map(Vec::as_slice).collect();
        let excluded: Vec<_> = excluded.iter().map(Vec::as_slice).collect();

        let includes_memberships = !self.has_attributes_parameter()
            || included.iter().any(|path| resource_type.is_membership_path(path));
        let excludes_memberships =
            excluded.iter().any(|path| path.len() == 1 && resource_type.is_membership_path(path));
        let only_memberships: Option<&[Uuid]> =
            if includes_memberships && !excludes_memberships { None } else { Some(&[]) };

        let mut resources = render_unprojected(context, resource_type, records, only_memberships).await?;
        for resource in &mut resources {
            if self.has_attributes_parameter() {
                project(resource, &included, Mode::Include);
            }
            if !excluded.is_empty() {
                project(resource, &excluded, Mode::Exclude);
            }
            if let Value::Object(resource) = resource {
                value::remove_unassigned(resource);
            }
        }
        Ok(resources)
    }

    /// Renders one record as a response's body.
    pub async fn render_one(
        &self,
        context: &ScimContext,
        resource_type: &'static ResourceType,
        record: Record,
    ) -> ScimResult<ScimJson> {
        let mut resources = self.render(context, resource_type, &[record]).await?;
        Ok(ScimJson(resources.pop().unwrap_or_default()))
    }
}

fn parse_names(lists: &[impl AsRef<str>]) -> ScimResult<Vec<PatchPath>> {
    let names = lists.iter().flat_map(|list| list.as_ref().split(',')).map(str::trim);
    let mut paths = Vec::new();
    for name in names.filter(|name| !name.is_empty()) {
        if paths.len() >= MAX_ATTRIBUTE_NAMES {
            let detail = format!("Name {MAX_ATTRIBUTE_NAMES} attributes at most.");
            return Err(ScimType::InvalidValue.because(detail));
        }
        let Some(path) = parser::parse_path(name) else {
            return Err(ScimType::InvalidPath.because(format!("{} is no attribute's name.", Quoted(name))));
        };
        paths.push(path);
    }
    Ok(paths)
}

fn resolve_names(names: &[PatchPath], resource_type: &'static ResourceType) -> Vec<AttributePath> {
    let resolve = |name: &PatchPath| match name {
        PatchPath::Attr(plain) => resource_type.resolve(plain),
        PatchPath::Value(value_path) => resource_type.resolve(&value_path.attr),
    };
    names.iter().filter_map(resolve).collect()
}

/// Keeps only the attributes at `paths`, or removes them, as `mode` says.
fn project(value: &mut Value, paths: &[&[&Attribute]], mode: Mode) {
    match value {
        Value::Array(items) => {
            for item in items {
                project(item, paths, mode);
            }
        }
        Value::Object(object) => object.retain(|name, value| {
            // These two are always returned (RFC 7643 sections 3 and 3.1).
            if name == "id" || name == "schemas" {
                return true;
            }
            let sub_paths = paths_under(paths, name);
            if sub_paths.is_empty() {
                return mode == Mode::Exclude;
            }
            let is_named_whole = sub_paths.iter().any(|sub_path| sub_path.is_empty());
            if is_named_whole {
                return mode == Mode::Include;
            }
            project(value, &sub_paths, mode);
            true
        }),
        _ => {}
    }
}

/// The rest of each path that starts with the attribute `name`.
fn paths_under<'a>(paths: &[&'a [&'a Attribute]], name: &str) -> Vec<&'a [&'a Attribute]> {
    let split_paths = paths.iter().filter_map(|path| path.split_first());
    split_paths.filter(|(first, _)| first.name == name).map(|(_, sub_path)| sub_path).collect()
}

/// Renders `records` with all their attributes. If `only_memberships` is given, only the
/// memberships with those ids are loaded.
pub async fn render_unprojected(
    context: &ScimContext,
    resource_type: &ResourceType,
    records: &[Record],
    only_memberships: Option<&[Uuid]>,
) -> ScimResult<Vec<Value>> {
    let directory = context.app.directory()?;
    let mut memberships_by_id = directory.memberships(resource_type.table, records, only_memberships).await?;
    let mut resources = Vec::new();
    for record in records {
        let memberships = memberships_by_id.remove(&record.id).unwrap_or_default();
        resources.push(render_record(context, resource_type, record, memberships));
    }
    Ok(resources)
}

fn render_record(
    context: &ScimContext,
    resource_type: &ResourceType,
    record: &Record,
    memberships: Vec<Membership>,
) -> Value {
    let mut schemas = vec![resource_type.schema_urn];
    schemas.extend(resource_type.extension_urn.filter(|urn| record.document.contains_key(*urn)));

    let mut resource = Object::new();
    resource.insert("schemas".into(), json!(schemas));
    resource.insert("id".into(), json!(record.id));
    resource.extend(record.document.clone());
    if !memberships.is_empty() {
        let render_membership = |Membership { id, name }| {
            let location = context.location(resource_type.membership_endpoint, id);
            match name {
                // One of a user's `groups` (RFC 7643 section 4.1.2).
                Some(name) => json!({"value": id, "$ref": location, "display": name, "type": "direct"}),
                // One of a group's `members` (RFC 7643 section 4.2).
                None => json!({"value": id, "$ref": location, "type": "User"}),
            }
        };
        let rendered = memberships.into_iter().map(render_membership).collect();
        resource.insert(resource_type.membership_attribute.into(), rendered);
    }
    let meta = json!({
        "resourceType": resource_type.name,
        "created": rfc3339(record.created),
        "lastModified": rfc3339(record.modified),
        "location": context.location(resource_type.endpoint, record.id),
    });
    resource.insert("meta".into(), meta);
    resource.into()
}
