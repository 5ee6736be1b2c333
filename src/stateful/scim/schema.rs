//! The two resource types, User and Group, and the definitions of their attributes (RFC 7643).

use std::sync::LazyLock;

use scim_v2::filter::AttrPath;
use scim_v2::models::scim_schema::get_schemas;
use scim_v2::schema_urns::{ENTERPRISE_USER, GROUP, SCHEMA, USER};
use serde_json::{Value, json};

use crate::stateful::directory::records::Table;

/// A SCIM resource type (RFC 7643 section 6). It holds all that differs between users and groups,
/// so that one set of handlers serves both.
pub struct ResourceType {
    /// Where the directory keeps resources of this type.
    pub table: Table,
    /// The name in `meta.resourceType` and under `/ResourceTypes`.
    pub name: &'static str,
    /// The name in error messages and audit events.
    pub noun: &'static str,
    /// The path under `/scim/v2`.
    pub endpoint: &'static str,
    /// The URN of the core schema.
    pub schema_urn: &'static str,
    /// The URN of the schema extension, if the type has one.
    pub extension_urn: Option<&'static str>,
    /// The attribute that is required, and unique within a tenant.
    pub unique_attribute: &'static str,
    /// The attribute that lists memberships. They are stored apart from the resource's document.
    pub membership_attribute: &'static str,
    /// The endpoint of the resources that `membership_attribute` lists.
    pub membership_endpoint: &'static str,
    /// The whole resource, as one complex attribute.
    root: LazyLock<Attribute>,
}

/// The User resource type (RFC 7643 section 4.1), with the enterprise extension (section 4.3).
pub static USERS: ResourceType = ResourceType {
    table: Table::Users,
    name: "User",
    noun: "user",
    endpoint: "/Users",
    schema_urn: USER,
    extension_urn: Some(ENTERPRISE_USER),
    unique_attribute: "userName",
    membership_attribute: "groups",
    membership_endpoint: "/Groups",
    root: LazyLock::new(|| root_attribute(USER, Some(ENTERPRISE_USER))),
};

/// The Group resource type (RFC 7643 section 4.2).
pub static GROUPS: ResourceType = ResourceType {
    table: Table::Groups,
    name: "Group",
    noun: "group",
    endpoint: "/Groups",
    schema_urn: GROUP,
    extension_urn: None,
    unique_attribute: "displayName",
    membership_attribute: "members",
    membership_endpoint: "/Users",
    root: LazyLock::new(|| root_attribute(GROUP, None)),
};

/// Every resource type, in the order in which a search across types lists them.
pub static RESOURCE_TYPES: [&ResourceType; 2] = [&USERS, &GROUPS];

/// The standard schemas, amended to describe this service. `/Schemas` publishes them and requests
/// are validated against them, so the two cannot disagree.
pub static SCHEMAS: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let mut amended = Vec::new();
    for mut standard in get_schemas(vec!["user", "group", "enterprise_user"]).unwrap_or_default() {
        standard.schemas = vec![SCHEMA.into()];
        let mut schema = json!(standard);
        let urn = string_field(&schema, "id").to_owned();
        if let Some(Value::Array(attributes)) = schema.get_mut("attributes") {
            for attribute in attributes {
                amend_definition(&urn, attribute);
            }
        }
        amended.push(schema);
    }
    amended
});

fn amend_definition(schema_urn: &str, definition: &mut Value) {
    let name = string_field(definition, "name").to_owned();
    let Some(definition) = definition.as_object_mut() else { return };
    let sub_attributes = definition.get_mut("subAttributes").and_then(Value::as_array_mut);
    match (schema_urn, name.as_str(), sub_attributes) {
        (GROUP, "displayName", _) => {
            definition.insert("required".into(), json!(true));
            definition.insert("uniqueness".into(), json!("server"));
        }
        // Groups do not nest, so "Group" is taken out of `referenceTypes` and `canonicalValues`.
        (GROUP, "members", Some(sub_attributes)) => {
            for sub_attribute in sub_attributes.iter_mut().filter_map(Value::as_object_mut) {
                for allowed_types in sub_attribute.values_mut().filter_map(Value::as_array_mut) {
                    allowed_types.retain(|allowed| allowed != "Group");
                }
            }
        }
        // RFC 7643 section 2.4 gives multi-valued attributes a `primary`, which the schema of
        // `addresses` leaves out.
        (USER, "addresses", Some(sub_attributes)) => sub_attributes.push(json!({
            "name": "primary",
            "type": "boolean",
            "multiValued": false,
            "required": false,
            "description": "Whether this is the preferred address.",
            "mutability": "readWrite",
            "returned": "default",
        })),
        _ => {}
    }
}

/// The string field `name` of a schema or of an attribute's definition. Empty if there is none.
pub fn string_field<'a>(definition: &'a Value, name: &str) -> &'a str {
    definition.get(name).and_then(Value::as_str).unwrap_or_default()
}

/// An attribute's data type (RFC 7643 section 2.3). References and binary values count as strings.
#[derive(Clone, Copy, PartialEq)]
pub enum DataType {
    String,
    Boolean,
    DateTime,
    Complex,
}

/// The definition of one attribute (RFC 7643 section 7).
pub struct Attribute {
    /// The schema's spelling, under which the value is stored.
    pub name: String,
    pub data_type: DataType,
    pub is_multi_valued: bool,
    pub is_case_exact: bool,
    pub is_read_only: bool,
    /// True of the password alone, which is never stored.
    pub is_write_only: bool,
    sub_attributes: Vec<Attribute>,
}

/// The attributes that lead from a resource down to one attribute, as in `name.givenName`.
/// An extension counts as a complex attribute whose name is its URN.
pub type AttributePath = Vec<&'static Attribute>;

impl Attribute {
    fn from_definition(definition: &Value) -> Self {
        let flag = |name| definition.get(name) == Some(&Value::Bool(true));
        let sub_attributes = definition.get("subAttributes").and_then(Value::as_array);
        Self {
            name: string_field(definition, "name").into(),
            data_type: match string_field(definition, "type") {
                "complex" => DataType::Complex,
                "boolean" => DataType::Boolean,
                "dateTime" => DataType::DateTime,
                _ => DataType::String,
            },
            is_multi_valued: flag("multiValued"),
            is_case_exact: flag("caseExact"),
            is_read_only: string_field(definition, "mutability") == "readOnly",
            is_write_only: string_field(definition, "mutability") == "writeOnly",
            sub_attributes: sub_attributes.into_iter().flatten().map(Self::from_definition).collect(),
        }
    }

    /// The sub-attribute `name`. Attribute names are case-insensitive (RFC 7643 section 2.1).
    pub fn sub_attribute(&self, name: &str) -> Option<&Self> {
        self.sub_attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
    }

    /// Looks up a parsed path among the sub-attributes. The path's URN is not considered.
    pub fn resolve(&'static self, path: &AttrPath) -> Option<AttributePath> {
        let first = self.sub_attribute(&path.name)?;
        match &path.sub_attr {
            Some(name) => Some(vec![first, first.sub_attribute(name)?]),
            None => Some(vec![first]),
        }
    }
}

fn root_attribute(schema_urn: &str, extension_urn: Option<&str>) -> Attribute {
    // RFC 7643 sections 3 and 3.1 define these for every resource, outside any schema.
    let common_attributes = [
        json!({"name": "id", "caseExact": true, "mutability": "readOnly"}),
        json!({"name": "externalId", "caseExact": true}),
        json!({"name": "schemas", "multiValued": true, "mutability": "readOnly"}),
        json!({"name": "meta", "type": "complex", "mutability": "readOnly", "subAttributes": [
            {"name": "resourceType"},
            {"name": "location"},
            {"name": "created", "type": "dateTime"},
            {"name": "lastModified", "type": "dateTime"},
        ]}),
    ];
    let mut root = schema_as_attribute(schema_urn);
    root.sub_attributes.extend(common_attributes.iter().map(Attribute::from_definition));
    root.sub_attributes.extend(extension_urn.map(schema_as_attribute));
    root
}

fn schema_as_attribute(urn: &str) -> Attribute {
    let schema = SCHEMAS.iter().find(|schema| string_field(schema, "id") == urn);
    let attributes = schema.and_then(|schema| schema.get("attributes"));
    Attribute::from_definition(&json!({"name": urn, "type": "complex", "subAttributes": attributes}))
}

impl ResourceType {
    /// Looks up a path in attribute notation (RFC 7644 section 3.10), in the core schema or the extension.
    pub fn resolve(&'static self, path: &AttrPath) -> Option<AttributePath> {
        match &path.uri {
            // Entra names the extension's `manager` without its URN.
            None => self.root.resolve(path).or_else(|| self.resolve_in_extension(path)),
            Some(urn) if urn.eq_ignore_ascii_case(self.schema_urn) => self.root.resolve(path),
            Some(urn) if urn.eq_ignore_ascii_case(self.extension_urn?) => self.resolve_in_extension(path),
            // The path may be the extension's URN alone, whose last segment the parser took for an attribute.
            Some(_) => Some(vec![self.root.sub_attribute(&path.to_string())?]),
        }
    }

    /// Whether `path` is the membership attribute, or one of its sub-attributes.
    pub fn is_membership_path(&self, path: &[&Attribute]) -> bool {
        path.first().is_some_and(|first| first.name == self.membership_attribute)
    }

    fn resolve_in_extension(&'static self, path: &AttrPath) -> Option<AttributePath> {
        let extension = self.root.sub_attribute(self.extension_urn?)?;
        let mut resolved = vec![extension];
        resolved.extend(extension.resolve(path)?);
        Some(resolved)
    }
}
