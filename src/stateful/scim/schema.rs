//! The two kinds of resource, and their attributes.

use std::sync::LazyLock;

use scim_v2::filter::AttrPath;
use scim_v2::models::scim_schema::get_schemas;
use scim_v2::schema_urns::{ENTERPRISE_USER, GROUP, USER};
use serde_json::{Value, json};

use crate::stateful::directory::records::Table;

pub struct Kind {
    pub table: Table,
    pub name: &'static str,
    /// In messages and audit events.
    pub noun: &'static str,
    pub endpoint: &'static str,
    pub urn: &'static str,
    pub extension: Option<&'static str>,
    /// The attribute that is required and unique.
    pub unique: &'static str,
    /// The attribute that lists memberships, and the endpoint of what it lists.
    pub links: &'static str,
    pub linked_endpoint: &'static str,
    root: LazyLock<Attribute>,
}

pub static USERS: Kind = Kind {
    table: Table::Users,
    name: "User",
    noun: "user",
    endpoint: "/Users",
    urn: USER,
    extension: Some(ENTERPRISE_USER),
    unique: "userName",
    links: "groups",
    linked_endpoint: "/Groups",
    root: LazyLock::new(|| root(USER, Some(ENTERPRISE_USER))),
};

pub static GROUPS: Kind = Kind {
    table: Table::Groups,
    name: "Group",
    noun: "group",
    endpoint: "/Groups",
    urn: GROUP,
    extension: None,
    unique: "displayName",
    links: "members",
    linked_endpoint: "/Users",
    root: LazyLock::new(|| root(GROUP, None)),
};

pub static KINDS: [&Kind; 2] = [&USERS, &GROUPS];

/// The standard schemas, amended to say what is served here.
pub static SCHEMAS: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let mut schemas = get_schemas(vec!["user", "group", "enterprise_user"]).unwrap_or_default();
    for schema in &mut schemas {
        schema.schemas = vec![scim_v2::schema_urns::SCHEMA.into()];
    }
    let mut schemas: Vec<_> = schemas.iter().map(|schema| json!(schema)).collect();
    for schema in &mut schemas {
        let urn = text(schema, "id").to_owned();
        let attributes = schema.get_mut("attributes").and_then(Value::as_array_mut);
        attributes.into_iter().flatten().for_each(|attribute| amend(&urn, attribute));
    }
    schemas
});

fn amend(urn: &str, attribute: &mut Value) {
    let name = text(attribute, "name").to_owned();
    let Some(attribute) = attribute.as_object_mut() else { return };
    let parts = attribute.get_mut("subAttributes").and_then(Value::as_array_mut);
    match (urn, name.as_str(), parts) {
        (GROUP, "displayName", _) => {
            attribute.extend([("required".into(), json!(true)), ("uniqueness".into(), json!("server"))]);
        }
        // Groups do not nest.
        (GROUP, "members", Some(parts)) => {
            let lists = parts.iter_mut().filter_map(Value::as_object_mut).flat_map(|part| part.values_mut());
            lists.filter_map(Value::as_array_mut).for_each(|kinds| kinds.retain(|kind| kind != "Group"));
        }
        // RFC 7643 has it in its text, but not in its schema.
        (USER, "addresses", Some(parts)) => parts.push(json!({
            "name": "primary", "type": "boolean", "multiValued": false, "required": false,
            "description": "Whether this is the preferred address.", "mutability": "readWrite", "returned": "default",
        })),
        _ => {}
    }
}

pub fn text<'a>(definition: &'a Value, name: &str) -> &'a str {
    definition.get(name).and_then(Value::as_str).unwrap_or_default()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    Text,
    Boolean,
    Time,
    Complex,
}

pub struct Attribute {
    pub name: String,
    pub holds: Type,
    pub is_list: bool,
    pub is_case_exact: bool,
    pub is_read_only: bool,
    /// The password, which is never kept.
    pub is_write_only: bool,
    parts: Vec<Attribute>,
}

/// From a resource down to one attribute. An extension is a complex attribute, named by its URN.
pub type Path = Vec<&'static Attribute>;

impl Attribute {
    fn new(definition: &Value) -> Self {
        let is = |name| definition.get(name) == Some(&Value::Bool(true));
        let parts = definition.get("subAttributes").and_then(Value::as_array);
        Self {
            name: text(definition, "name").into(),
            holds: match text(definition, "type") {
                "complex" => Type::Complex,
                "boolean" => Type::Boolean,
                "dateTime" => Type::Time,
                _ => Type::Text,
            },
            is_list: is("multiValued"),
            is_case_exact: is("caseExact"),
            is_read_only: text(definition, "mutability") == "readOnly",
            is_write_only: text(definition, "mutability") == "writeOnly",
            parts: parts.into_iter().flatten().map(Self::new).collect(),
        }
    }

    pub fn part(&self, name: &str) -> Option<&Self> {
        self.parts.iter().find(|part| part.name.eq_ignore_ascii_case(name))
    }

    pub fn resolve(&'static self, path: &AttrPath) -> Option<Path> {
        let first = self.part(&path.name)?;
        match &path.sub_attr {
            Some(name) => Some(vec![first, first.part(name)?]),
            None => Some(vec![first]),
        }
    }
}

fn root(urn: &str, extension: Option<&str>) -> Attribute {
    let whole = |urn: &str| {
        let schema = SCHEMAS.iter().find(|schema| text(schema, "id") == urn);
        let parts = schema.and_then(|schema| schema.get("attributes"));
        Attribute::new(&json!({"name": urn, "type": "complex", "subAttributes": parts}))
    };
    // RFC 7643 section 3 defines these outside any schema.
    let common = [
        json!({"name": "id", "caseExact": true, "mutability": "readOnly"}),
        json!({"name": "externalId", "caseExact": true}),
        json!({"name": "schemas", "multiValued": true, "mutability": "readOnly"}),
        json!({"name": "meta", "type": "complex", "mutability": "readOnly", "subAttributes": [
            {"name": "resourceType"}, {"name": "location"},
            {"name": "created", "type": "dateTime"}, {"name": "lastModified", "type": "dateTime"},
        ]}),
    ];
    let mut root = whole(urn);
    root.parts.extend(common.iter().map(Attribute::new).chain(extension.map(whole)));
    root
}

impl Kind {
    pub fn resolve(&'static self, path: &AttrPath) -> Option<Path> {
        let in_extension = || {
            let extension = self.root.part(self.extension?)?;
            Some([vec![extension], extension.resolve(path)?].concat())
        };
        match &path.uri {
            // Entra names `manager` without its URN.
            None => self.root.resolve(path).or_else(in_extension),
            Some(urn) if urn.eq_ignore_ascii_case(self.urn) => self.root.resolve(path),
            Some(urn) if urn.eq_ignore_ascii_case(self.extension?) => in_extension(),
            // The grammar takes the end of a bare URN for an attribute.
            Some(_) => Some(vec![self.root.part(&path.to_string())?]),
        }
    }
}
