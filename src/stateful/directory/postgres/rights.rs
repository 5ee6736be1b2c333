//! Which rights gatepost's role lacks, as the statements that grant them.
//!
//! PostgreSQL quotes every name, so that the statements can be run as they are printed.

use sqlx::{AnyConnection, query_scalar};

use crate::stateful::directory::copy::TABLES;
use crate::stateful::directory::store::StoreError;

/// The grant that lets the role see a store which exists, if it can neither see one nor make its own.
/// PostgreSQL leaves a schema out of the search path of a role that may not use it.
pub async fn to_see_store(connection: &mut AnyConnection) -> Result<Option<String>, StoreError> {
    let select = query_scalar(
        "SELECT format('GRANT USAGE ON SCHEMA %1$I TO %2$I; \
             GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA %1$I TO %2$I;', nspname, current_user) \
         FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace \
         WHERE relname = 'write_lock' AND NOT has_schema_privilege(relnamespace, 'USAGE') \
         AND NOT COALESCE(has_schema_privilege(current_schema(), 'CREATE'), false)",
    );
    Ok(select.fetch_optional(connection).await?)
}

/// The grant that the role needs to create tables, if it lacks it.
pub async fn to_create_tables(connection: &mut AnyConnection) -> Result<Option<String>, StoreError> {
    let select = query_scalar(
        "SELECT format('GRANT USAGE, CREATE ON SCHEMA %I TO %I;', COALESCE(current_schema(), 'public'), \
             current_user) \
         WHERE NOT COALESCE(has_schema_privilege(current_schema(), 'CREATE'), false)",
    );
    Ok(select.fetch_optional(connection).await?)
}

/// The grants that the role needs to read and write the store's tables, if it lacks any.
pub async fn to_use_tables(connection: &mut AnyConnection) -> Result<Option<String>, StoreError> {
    const READ_AND_WRITE: &str = "SELECT INSERT UPDATE DELETE";
    let needs = TABLES.iter().map(|table| (*table, READ_AND_WRITE));
    let mut grants = Vec::new();
    for (table, privileges) in needs.chain([("changes", READ_AND_WRITE), ("schema_versions", "SELECT")]) {
        let select = query_scalar::<_, String>(
            "SELECT format('GRANT %s ON %I.%I TO %I;', string_agg(privilege, ', '), nspname, relname, \
                 current_user) \
             FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace, \
                 unnest(string_to_array($2, ' ')) AS privilege \
             WHERE pg_class.oid = to_regclass($1) AND NOT has_table_privilege(pg_class.oid, privilege) \
             GROUP BY nspname, relname",
        );
        grants.extend(select.bind(table).bind(privileges).fetch_optional(&mut *connection).await?);
    }
    Ok(if grants.is_empty() { None } else { Some(grants.join(" ")) })
}

/// Whether the role may migrate the store: it owns the tables, and may create more.
pub async fn may_migrate(connection: &mut AnyConnection) -> Result<bool, StoreError> {
    let select = query_scalar(
        "SELECT pg_has_role(relowner, 'USAGE') AND has_schema_privilege(relnamespace, 'CREATE') \
         FROM pg_class WHERE oid = to_regclass('schema_versions')",
    );
    Ok(select.fetch_one(connection).await?)
}
