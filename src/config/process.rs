//! Settings of the process itself: where it listens, what it logs, how it stops.

use std::time::Duration;

use tracing::Level;

use super::reader::section::Section;
use super::reader::values::{self, Address};
use super::registry::MongoSettings;
use crate::model::denial::Limit;

/// These hold until a restart.
#[derive(Clone, PartialEq)]
pub struct ProcessSettings {
    pub listen: Address,
    pub grpc_listen: Option<Address>,
    pub metrics_listen: Option<Address>,
    pub socket_mode: u32,
    pub workers: Option<usize>,
    pub connections: usize,
    pub large_requests: Limit,
    pub log_level: Level,
    pub traces: Option<Traces>,
    pub registry_database: Option<MongoSettings>,
    #[cfg(feature = "directory")]
    pub store: Option<super::StoreUrl>,
}

#[derive(Clone, PartialEq)]
pub struct Traces {
    pub endpoint: String,
    pub sample_ratio: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum AuditLog {
    #[default]
    All,
    Denied,
    None,
}

#[derive(Clone, Copy)]
pub struct Shutdown {
    pub delay: Duration,
    pub timeout: Duration,
}

impl ProcessSettings {
    pub(super) fn read(
        root: &Section,
        directory: &Section,
        limits: &Section,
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
        let mode = |text: &str| {
            let mode =
                u32::from_str_radix(text.trim_start_matches("0o"), 8).ok().filter(|mode| *mode <= 0o777);
            mode.ok_or_else(|| "is not an octal mode such as 660".into())
        };
        let count = |name, default| Limit { name, max: limits.number(name, default, 1..=1_000_000) as usize };
        Self {
            listen: root.with_default("listen", "127.0.0.1:8888", values::address),
            grpc_listen: root.optional("grpc_listen", values::address),
            metrics_listen: root.optional("metrics_listen", values::address),
            socket_mode: root.with_default("socket_mode", "660", mode),
            workers: root.optional("workers", values::number(1..=1024)).map(|workers| workers as usize),
            connections: count("connections", 4096).max,
            large_requests: count("large_requests", 32),
            log_level: root.section("log").optional("level", values::choice(&levels)).unwrap_or(Level::INFO),
            traces: Traces::read(&root.section("traces")),
            registry_database,
            #[cfg(feature = "directory")]
            store: super::StoreUrl::read(directory),
        }
    }
}

impl Traces {
    fn read(section: &Section) -> Option<Self> {
        let ratio = |text: &str| {
            let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
            ratio.ok_or_else(|| "is not a number from 0 to 1".into())
        };
        let sample_ratio = section.optional("sample_ratio", ratio).unwrap_or(1.0);
        let base = section.optional("otlp_endpoint", values::base_url)?;
        Some(Self { endpoint: format!("{}/v1/traces", base.trim_end_matches("/v1/traces")), sample_ratio })
    }
}

impl AuditLog {
    pub(super) fn read(section: &Section) -> Self {
        section.with_default(
            "log",
            "all",
            values::choice(&[("all", Self::All), ("denied", Self::Denied), ("none", Self::None)]),
        )
    }
}

impl Shutdown {
    pub(super) fn read(section: &Section) -> Self {
        let seconds = |key, default| Duration::from_secs(section.number(key, default, 0..=3600));
        Self { delay: seconds("delay_seconds", 2), timeout: seconds("timeout_seconds", 5) }
    }
}
