//! What the database says that gatepost's user may do, so that a missing right shows before the first write.

use std::sync::Arc;
use std::time::Duration;

use mongodb::bson::{Bson, Document, doc};

use super::connection::{Database, DatabaseError};

const TIMEOUT: Duration = Duration::from_secs(5);

/// The privileges of the signed-in user.
pub struct Rights {
    database: String,
    /// `None` if nobody is signed in, in which case a server that can be read checks no rights.
    privileges: Option<Vec<Document>>,
}

impl Database {
    /// Asks the server for the privileges of gatepost's user.
    pub async fn rights(self: &Arc<Self>) -> Result<Rights, DatabaseError> {
        let command = doc! {"connectionStatus": 1, "showPrivileges": true};
        let status = self.run_admin_command(command, TIMEOUT).await?;
        let list = |name| status.get_document("authInfo").and_then(|info| info.get_array(name)).ok();
        let privileges = match (list("authenticatedUsers"), list("authenticatedUserPrivileges")) {
            (Some(users), _) if users.is_empty() => None,
            (_, Some(privileges)) => Some(privileges.iter().filter_map(Bson::as_document).cloned().collect()),
            _ => return Err(DatabaseError::Other("the server does not list them")),
        };
        Ok(Rights { database: self.settings.database.clone(), privileges })
    }
}

impl Rights {
    /// Whether the user may do `action`, such as `insert`, in `collection`.
    pub fn allow(&self, collection: &str, action: &str) -> bool {
        let Some(privileges) = &self.privileges else { return true };
        privileges.iter().any(|privilege| {
            let Ok(resource) = privilege.get_document("resource") else { return false };
            // An empty name stands for every database, or every collection.
            let covers = |key, name| resource.get_str(key).is_ok_and(|own| own.is_empty() || own == name);
            let is_covered = resource.get_bool("anyResource").unwrap_or(false)
                || (covers("db", self.database.as_str()) && covers("collection", collection));
            let mut actions = privilege.get_array("actions").into_iter().flatten().filter_map(Bson::as_str);
            is_covered && actions.any(|own| own == action || own == "anyAction")
        })
    }
}
