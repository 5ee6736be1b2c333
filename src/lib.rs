//! gatepost answers one question for a reverse proxy: who is this caller, and may the request pass?
//!
//! The crate is the `gatepost` command, and [`run`] is its whole Rust interface. Each module uses only
//! those listed below it:
//!
//! | Module | Job |
//! |---|---|
//! | `fuzzing` | Fuzz targets and property tests; in no ordinary build |
//! | `cli` | One file a command |
//! | `registry` | MCP Gateway Registry's database, rules and auth server; the `registry` feature |
//! | `stateful` | Starts the optional half, which is the next four rows and the `directory` feature |
//! | `login` | Browser sign-in |
//! | `scim`, `tokens` | Provisioning; minting and exchange |
//! | `management` | What those routes share, and the routes of tenants, SCIM tokens and users |
//! | `directory` | The store, and the view of it in memory. A table that no check reads belongs to its routes |
//! | `server` | Listeners, connection limits, one file a proxy dialect |
//! | `service` | The running service: the current snapshot, and reloads |
//! | `relay` | Passing a check on to the registry's auth server |
//! | `telemetry` | Logs, audit lines, metrics, traces |
//! | `check` | The pipeline, over one immutable snapshot |
//! | `policy` | Route rules, MCP rules, resource-bound tokens |
//! | `credential` | The chain, one file a kind, and the cache of what it verified |
//! | `answer` | Identity headers, their encodings, signed identity |
//! | `issuer` | Identity providers: discovery, keys, claims |
//! | `roster`, `registry_interface` | All that the core knows of the directory, and of the registry |
//! | `body` | Reading a body within limits |
//! | `config` | Layers of settings, validated into types |
//! | `request`, `identity`, `denial`, `jwt`, `scopes`, `template` and the rest | The vocabulary |

#![cfg_attr(
    not(test),
    deny(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::indexing_slicing,
        clippy::string_slice
    )
)]

mod answer;
mod check;
mod cli;
mod config;
mod credential;
#[cfg(fuzzing)]
pub mod fuzzing;
#[cfg(all(test, not(fuzzing)))]
mod fuzzing;
mod issuer;
mod jose;
mod model;
mod net;
mod policy;
#[cfg_attr(not(feature = "registry"), path = "registry/absent.rs")]
mod registry;
mod render;
mod server;
mod service;
#[cfg_attr(not(feature = "directory"), path = "stateful/absent.rs")]
mod stateful;
mod telemetry;
mod template;
mod util;

pub use cli::run;
