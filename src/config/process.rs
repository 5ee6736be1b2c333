//! Settings of the process itself: where it listens, what it logs, how it stops.

use std::time::Duration;

use tracing::Level;

use super::reader::environment::Environment;
use super::reader::section::Section;
use super::reader::values::{self, Address};
use super::registry::MongoSettings;
use super::traces::Traces;
use crate::model::denial::Limit;

/// The settings that a reload cannot change. They hold until a restart.
#[derive(Clone, PartialEq)]
pub struct ProcessSettings {
    /// `listen`: where the check and management routes are served.
    pub listen: Address,
    /// `grpc_listen`: where Envoy's gRPC service is served.
    pub grpc_listen: Option<Address>,
    /// `metrics_listen`: where `/metrics` is served.
    pub metrics_listen: Option<Address>,
    /// `socket_mode`: the permissions of Unix sockets.
    pub socket_mode: u32,
    /// `workers`: the number of threads that serve checks. `None` is one for each core.
    pub workers: Option<usize>,
    /// `limits.connections`: the most open connections, on all listeners together.
    pub connections: usize,
    /// `limits.large_requests`: the most large HTTP requests that are read at one time.
    pub large_requests: Limit,
    /// `log.level`.
    pub log_level: Level,
    /// `[traces]`. `None` unless a collector is named.
    pub traces: Option<Traces>,
    /// `[registry.mongodb]`. `None` unless gatepost reads the registry's database.
    pub registry_database: Option<MongoSettings>,
    /// `directory.url`: the directory's store. A reload can change its password.
    #[cfg(feature = "directory")]
    pub store: Option<super::StoreUrl>,
}

/// `audit.log`: which decisions are logged.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum AuditLog {
    #[default]
    All,
    Denied,
    None,
}

/// `[shutdown]`: the timing of a graceful stop.
#[derive(Clone, Copy)]
pub struct Shutdown {
    /// `delay_seconds`: how long checks are still served after `/ready` turns off.
    pub delay: Duration,
    /// `timeout_seconds`: how long open requests then have to finish.
    pub timeout: Duration,
}

impl ProcessSettings {
    /// Reads keys of the root, of `[directory]` and of `[limits]`. The caller opens those two tables, because
    /// other settings are read from them too.
    pub(super) fn read(
        root: &Section,
        directory: &Section,
        limits: &Section,
        environment: &Environment,
        registry_database: Option<MongoSettings>,
    ) -> Self {
        #[cfg(not(feature = "directory"))]
        if directory.secret("url").is_some() {
            directory.report(
                "url",
                super::reader::problem::INVALID_VALUE,
                "this build has no directory; use the default build",
            );
        }
        let levels =
            [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
        let count = |name, default| Limit { name, max: limits.number(name, default, 1..=1_000_000) as usize };
        Self {
            listen: root.with_default("listen", "127.0.0.1:8888", values::address),
            grpc_listen: root.optional("grpc_listen", values::address),
            metrics_listen: root.optional("metrics_listen", values::address),
            socket_mode: root.with_default("socket_mode", "660", parse_file_mode),
            workers: root.optional("workers", values::number(1..=1024)).map(|workers| workers as usize),
            connections: count("connections", 4096).max,
            large_requests: count("large_requests", 32),
            log_level: root.section("log").optional("level", values::choice(&levels)).unwrap_or(Level::INFO),
            traces: Traces::read(&root.section("traces"), environment),
            registry_database,
            #[cfg(feature = "directory")]
            store: super::StoreUrl::read(directory, environment),
        }
    }
}

impl AuditLog {
    /// Reads `[audit]`.
    pub(super) fn read(section: &Section) -> Self {
        let choices = [("all", Self::All), ("denied", Self::Denied), ("none", Self::None)];
        section.with_default("log", "all", values::choice(&choices))
    }
}

impl Shutdown {
    /// Reads `[shutdown]`.
    pub(super) fn read(section: &Section) -> Self {
        let seconds = |key, default| Duration::from_secs(section.number(key, default, 0..=3600));
        Self { delay: seconds("delay_seconds", 2), timeout: seconds("timeout_seconds", 5) }
    }
}

fn parse_file_mode(text: &str) -> Result<u32, String> {
    match u32::from_str_radix(text.trim_start_matches("0o"), 8) {
        Ok(mode) if mode <= 0o777 => Ok(mode),
        _ => Err("is not an octal mode such as 660".into()),
    }
}
