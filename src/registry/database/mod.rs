//! The registry's MongoDB: what gatepost keeps of it in memory, and the two things that it writes there.

mod agents;
mod audit_writer;
mod change_stream;
mod connection;
mod counters;
mod fields;
mod follow;
mod groups;
mod limits;
mod replication;
mod rights;
mod scopes;
mod servers;
mod sessions;
mod table;
mod view;

pub use self::audit_writer::{AUDIT_ROWS, AuditWriter};
pub use self::connection::Database;
pub use self::counters::{COUNTERS, Counters, RateLimit};
pub use self::limits::{CallerKind, Definition, LimitIndex};
pub use self::scopes::ServerRule;
pub use self::sessions::Session;
pub use self::view::View;

/// Whether a check may leave a trace in the database. Shadow mode and `gatepost explain` may not.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Allowed,
    Forbidden,
}
