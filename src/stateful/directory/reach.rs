//! Whom an admin's name for a user reaches: who has an email address, and whom some lookup keys stand for.
//!
//! gatepost knows a user who is provisioned, or to whom it has issued a credential that is still on record. Someone
//! who only ever brought an identity provider's token is unknown, though a revocation of their keys still holds.
//! A provisioned user who is unbound and has no such credential is not reached: the person may pass under another name.

use std::collections::{BTreeSet, HashSet};

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, query};
use uuid::Uuid;

use super::credentials::{CredentialFilter, IssuedCredential};
use super::records::{Record, Table};
use super::row::Columns;
use super::store::StoreError;
use super::{Directory, WriteTransaction};
use crate::credential::directory::CredentialOwner;
use crate::util::json;
use crate::util::secret::Digest;

/// RFC 5321 section 4.5.3.1.
const MAX_EMAIL_BYTES: usize = 320;

impl Directory {
    /// The known users who have this email address, in any case. Each is a SCIM id or an `issuer:subject`.
    ///
    /// No index has the addresses, so this reads through the tenant. Call it outside a write.
    pub async fn users_with_email(&self, tenant: Uuid, email: &str) -> Result<BTreeSet<String>, StoreError> {
        let mut names = BTreeSet::new();
        if !email.contains('@') || email.len() > MAX_EMAIL_BYTES {
            return Ok(names);
        }
        let pattern = like_pattern(email);
        let email = email.to_lowercase();

        let select = query(
            "SELECT id, created, modified, document FROM users WHERE tenant = $1 AND lower(document) LIKE $2",
        );
        let mut rows = select.bind(tenant.to_string()).bind(&pattern).fetch(self.pool()?);
        while let Some(row) = rows.try_next().await? {
            let user = Record::from_row(&row)?;
            if user.emails().iter().any(|own| own.to_lowercase() == email) {
                names.insert(user.id.to_string());
            }
        }
        drop(rows);

        let select = query("SELECT holder FROM grants WHERE tenant = $1 AND lower(holder) LIKE $2");
        let mut rows = select.bind(tenant.to_string()).bind(&pattern).fetch(self.pool()?);
        while let Some(row) = rows.try_next().await? {
            let owner: CredentialOwner = row.json("holder")?;
            if let Some(account) = owner.origin.issuer_subject
                && owner.email.is_some_and(|own| own.to_lowercase() == email)
            {
                names.insert(format!("{}:{}", account.issuer, account.subject));
            }
        }
        Ok(names)
    }
}

/// A `LIKE` pattern that finds at least the JSON texts that hold `email` as a string. Any character that `LIKE` reads
/// specially, or whose case the two databases fold differently, becomes the wildcard for one character.
fn like_pattern(email: &str) -> String {
    let literal_or_wildcard = |character: char| {
        let is_plain = character.is_ascii_alphanumeric() || "@.-+".contains(character);
        if is_plain { character.to_ascii_lowercase() } else { '_' }
    };
    format!("%\"{}\"%", email.chars().map(literal_or_wildcard).collect::<String>())
}

impl WriteTransaction<'_> {
    /// The username of each user whom these lookup keys are known to reach, sorted. Two users may have the same one.
    pub async fn usernames_with_keys(
        &mut self,
        tenant: Uuid,
        keys: &[Digest],
    ) -> Result<Vec<String>, StoreError> {
        let mut usernames = Vec::new();
        let mut provisioned = HashSet::new();
        let mut other_owners = HashSet::new();
        for &key in keys {
            let filter = CredentialFilter::WithLookupKey(key);
            let sql = format!("SELECT * FROM grants WHERE {} ORDER BY position DESC", filter.condition());
            let rows =
                query(AssertSqlSafe(sql)).bind(filter.parameter()).fetch_all(self.connection()).await?;

            let view = self.directory.view.read();
            provisioned.extend(view.users_with_key(key).filter(|user| user.is_bound()).map(|user| user.id));
            for row in &rows {
                let credential = IssuedCredential::from_row(row)?;
                if let Some(user) = view.user_owning(&credential) {
                    provisioned.insert(user.id);
                } else if other_owners.insert(credential.lookup_keys.owner) {
                    usernames.push(credential.owner.username);
                }
            }
        }
        for id in provisioned {
            if let Some(user) = self.record(Table::Users, tenant, id).await? {
                usernames.extend(json::string(&user.document, "userName").map(str::to_owned));
            }
        }
        usernames.sort();
        Ok(usernames)
    }
}
