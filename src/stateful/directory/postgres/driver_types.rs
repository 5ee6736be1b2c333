//! The types that sqlx demands of a [driver](super::driver). Nothing here is a decision of gatepost's.
//!
//! sqlx registers a driver only as a whole `Database`, with rows, values and statements of its own. `Any` brings
//! its own of each and never makes the driver's, so one type without values stands for them.

use std::borrow::Cow;

use sqlx::error::BoxDynError;
use sqlx::postgres::{PgQueryResult, PgTypeInfo};
use sqlx::{
    Arguments, Column, ColumnIndex, Database, Either, Encode, Result, Row, SqlStr, Statement, Type, Value,
    ValueRef,
};
use sqlx_core::any::AnyConnectionBackend;
use sqlx_core::transaction::TransactionManager;

use super::driver::Connection;

/// PostgreSQL, reached through [`Connection`].
#[derive(Debug)]
pub struct Postgres;

/// A type that has no value.
#[derive(Clone, Debug)]
pub enum Never {}

/// A list of arguments that stays empty. It cannot be [`Never`], because it needs a default.
#[derive(Default)]
pub struct NoArguments;

impl Database for Postgres {
    type Connection = Connection;
    type TransactionManager = Self;
    type Row = Never;
    type QueryResult = PgQueryResult;
    type Column = Never;
    type TypeInfo = PgTypeInfo;
    type Value = Never;
    type ValueRef<'r> = Never;
    type Arguments = NoArguments;
    type ArgumentBuffer = ();
    type Statement = Never;

    const NAME: &'static str = sqlx::Postgres::NAME;
    const URL_SCHEMES: &'static [&'static str] = sqlx::Postgres::URL_SCHEMES;
}

impl TransactionManager for Postgres {
    type Database = Self;

    async fn begin(connection: &mut Connection, statement: Option<SqlStr>) -> Result<()> {
        connection.begin(statement).await
    }

    async fn commit(connection: &mut Connection) -> Result<()> {
        connection.commit().await
    }

    async fn rollback(connection: &mut Connection) -> Result<()> {
        connection.rollback().await
    }

    fn start_rollback(connection: &mut Connection) {
        connection.start_rollback();
    }

    fn get_transaction_depth(connection: &Connection) -> usize {
        connection.get_transaction_depth()
    }
}

impl Arguments for NoArguments {
    type Database = Postgres;

    fn reserve(&mut self, _: usize, _: usize) {}

    fn add<'t, T: Encode<'t, Postgres> + Type<Postgres>>(&mut self, _: T) -> Result<(), BoxDynError> {
        Err("this driver takes arguments only through `Any`".into())
    }

    fn len(&self) -> usize {
        0
    }
}

impl Row for Never {
    type Database = Postgres;

    fn columns(&self) -> &[Self] {
        match *self {}
    }

    fn try_get_raw<I: ColumnIndex<Self>>(&self, _: I) -> Result<Self> {
        match *self {}
    }
}

impl Column for Never {
    type Database = Postgres;

    fn ordinal(&self) -> usize {
        match *self {}
    }

    fn name(&self) -> &str {
        match *self {}
    }

    fn type_info(&self) -> &PgTypeInfo {
        match *self {}
    }
}

impl Value for Never {
    type Database = Postgres;

    fn as_ref(&self) -> Self {
        match *self {}
    }

    fn type_info(&self) -> Cow<'_, PgTypeInfo> {
        match *self {}
    }

    fn is_null(&self) -> bool {
        match *self {}
    }
}

impl ValueRef<'_> for Never {
    type Database = Postgres;

    fn to_owned(&self) -> Self {
        match *self {}
    }

    fn type_info(&self) -> Cow<'_, PgTypeInfo> {
        match *self {}
    }

    fn is_null(&self) -> bool {
        match *self {}
    }
}

impl Statement for Never {
    type Database = Postgres;

    fn into_sql(self) -> SqlStr {
        match self {}
    }

    fn sql(&self) -> &SqlStr {
        match *self {}
    }

    fn parameters(&self) -> Option<Either<&[PgTypeInfo], usize>> {
        match *self {}
    }

    fn columns(&self) -> &[Self] {
        match *self {}
    }

    sqlx_core::impl_statement_query!(NoArguments);
}
