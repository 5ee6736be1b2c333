//! How `gatepost admin` shows an answer to a person.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::cli::output::{self, DIM};
use crate::cli::table::{self, Column};
use crate::stateful::{MATCHED_NAMES, MATCHED_USERS};
use crate::util::escape::escape_hidden;
use crate::util::quote::{Quoted, quoted_list};

/// What is shown of an answer, beside or in place of its JSON.
pub enum View {
    Json,
    /// A list, which is a table on a terminal.
    Table(&'static [Column]),
    /// Whom the logout of this name reached.
    Logout(String),
}

pub const TENANTS: View =
    View::Table(&[("NAME", "name"), ("ID", "id"), ("ACTIVE", "active"), ("PROVISIONING", "provisioning")]);
pub const SCIM_TOKENS: View = View::Table(&[
    ("CREATED", "time_created"),
    ("ID", "id"),
    ("CREATED BY", "created_by"),
    ("EXPIRES", "time_expires"),
]);
pub const USERS: View = View::Table(&[
    ("USER", "user"),
    ("SUBJECT", "subject"),
    ("EMAIL", "email"),
    ("SOURCE", "source"),
    ("ACTIVE", "active"),
    ("MATCHED", "matched"),
    ("SESSIONS", "sessions"),
    ("TOKENS", "tokens"),
    ("GROUPS", "groups"),
]);
pub const TENANT_SESSIONS: View = View::Table(&[
    ("USER", "user"),
    ("SUBJECT", "subject"),
    ("LAST USED", "time_last_used"),
    ("EXPIRES", "time_expires"),
    ("ID", "id"),
]);
pub const TENANT_TOKENS: View = View::Table(&[
    ("USER", "user"),
    ("SUBJECT", "subject"),
    ("KIND", "kind"),
    ("EXPIRES", "time_expires"),
    ("ID", "id"),
    ("SCOPES", "scopes"),
    ("DESCRIPTION", "description"),
]);
pub const USER_SESSIONS: View = View::Table(&[
    ("CREATED", "time_created"),
    ("LAST USED", "time_last_used"),
    ("EXPIRES", "time_expires"),
    ("ID", "id"),
]);
pub const USER_TOKENS: View = View::Table(&[
    ("KIND", "kind"),
    ("EXPIRES", "time_expires"),
    ("ID", "id"),
    ("SCOPES", "scopes"),
    ("DESCRIPTION", "description"),
]);
pub const GARDENS: View = View::Table(&[("SLUG", "slug"), ("NAME", "name"), ("ID", "id")]);
pub const GARDEN_MEMBERS: View =
    View::Table(&[("ENTITY", "entity_uri"), ("ROLE", "role"), ("ADDED BY", "added_by")]);

/// The list in `answer` as a table, with the service's note on what the list cannot show. `None` if it has no list.
pub fn table(columns: &[Column], answer: &Value) -> Option<String> {
    let rows = answer.get("items").or(answer.get("tenants")).unwrap_or(answer).as_array()?;
    let mut text = table::render(columns, rows);
    let is_missed = |user: &&Value| user["active"] == false && user["matched"] == false;
    let missed: Vec<_> = rows.iter().filter(is_missed).filter_map(|user| user["user"].as_str()).collect();
    if !missed.is_empty() {
        text += &format!(
            "\n\nDeactivated, but never matched to a caller: {}. Whoever has another name at the provider still passes.",
            quoted_list(missed)
        );
    }
    if let Some(note) = answer["note"].as_str() {
        text += &format!("\n\n{DIM}{}{DIM:#}", escape_hidden(note));
    }
    Some(text)
}

/// Says on stderr whom the logout of `user` reached, or warns that it reached no known user.
pub fn report_logout(user: &str, headers: &HeaderMap) {
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    // A service of an earlier release does not say.
    let Some(count) = header(MATCHED_USERS) else { return };
    if count == "0" {
        output::warning(format_args!(
            "gatepost knows no user {} who has been matched to a caller, so this may have logged out nobody. Only \
             tokens with exactly that subject or username, or that of such a SCIM user, are refused. Look for the \
             person in `gatepost admin user list`, or in the audit log.",
            Quoted(user)
        ));
        return;
    }
    let names = header(MATCHED_NAMES).unwrap_or_default().split(',');
    let names = quoted_list(names.map(|name| percent_decode_str(name).decode_utf8_lossy()));
    let noun = if count == "1" { "user" } else { "users" };
    output::note(format_args!("Logged out {count} {noun}: {names}"));
}
