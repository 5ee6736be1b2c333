//! `idp_m2m_clients` and `idp_user_groups`: groups for callers whose provider gives them none.

use std::collections::HashMap;
use std::sync::Arc;

use super::connection::CollectionName;
use super::fields::{Fields, Malformed};
use super::follow::Source;
use super::table::Record;

/// The groups of each client id or username that has an enabled row.
pub type GroupIndex = HashMap<String, Vec<String>>;

/// The groups of one machine client.
pub struct ClientGroups(GroupRow);

/// The groups of one user.
pub struct UserGroups(GroupRow);

struct GroupRow {
    name: String,
    groups: Vec<String>,
    is_enabled: bool,
}

impl GroupRow {
    fn read(document: Fields, name_field: &'static str) -> Result<Self, Malformed> {
        Ok(Self {
            name: document.required_text(name_field)?.to_owned(),
            groups: document.texts("groups")?,
            // Here, unlike elsewhere, `null` is not the same as absent.
            is_enabled: document.flag("enabled")?.unwrap_or(!document.has("enabled")),
        })
    }
}

/// Usernames need not be unique. As in the registry's query, the first enabled row counts.
fn index<'a>(rows: impl Iterator<Item = &'a GroupRow>) -> GroupIndex {
    let mut index = GroupIndex::new();
    for row in rows.filter(|row| row.is_enabled) {
        index.entry(row.name.clone()).or_insert_with(|| row.groups.clone());
    }
    index
}

impl Record for ClientGroups {
    type Index = GroupIndex;

    const SOURCE: Source = Source {
        collection: CollectionName::Shared("idp_m2m_clients"),
        fields: &["client_id", "groups", "enabled"],
    };
    const AFFECTS_CALLERS: bool = true;
    const WHEN_MALFORMED: &'static str = "it grants nothing";

    fn read(document: Fields) -> Result<Self, Malformed> {
        GroupRow::read(document, "client_id").map(Self)
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> GroupIndex {
        index(records.map(|record| &record.0))
    }
}

impl Record for UserGroups {
    type Index = GroupIndex;

    const SOURCE: Source = Source {
        collection: CollectionName::Shared("idp_user_groups"),
        fields: &["username", "groups", "enabled"],
    };
    const AFFECTS_CALLERS: bool = true;
    const WHEN_MALFORMED: &'static str = "it grants nothing";

    fn read(document: Fields) -> Result<Self, Malformed> {
        GroupRow::read(document, "username").map(Self)
    }

    fn index<'a>(records: impl Iterator<Item = &'a Arc<Self>>) -> GroupIndex {
        index(records.map(|record| &record.0))
    }
}
