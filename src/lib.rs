//! gatepost answers one question for a reverse proxy: who is this caller, and may the request pass?
//!
//! The crate is the `gatepost` command, and [`run`] is its whole Rust interface. Start reading at `check.rs`, which
//! is the pipeline. Each module uses only those in the rows below it:
//!
//! | Module | Job |
//! |---|---|
//! | `fuzzing` | Fuzz targets and property tests; in no ordinary build |
//! | `cli` | One file a command |
//! | `stateful` | A wing, with the feature `directory`: the store, SCIM, issued credentials and browser sign-in |
//! | `registry` | A wing, with the feature `registry`: MCP Gateway Registry's database, rules and auth server |
//! | `server` | Listeners, connection limits, and one file a proxy protocol |
//! | `service` | The running service: the snapshot in force, and reloads |
//! | `telemetry` | Logs, audit lines, metrics and traces |
//! | `check` | The pipeline, over one immutable snapshot of the settings |
//! | `answer` | An allow with its signed tokens, an error, or a redirect to sign in |
//! | `policy` | Route rules, MCP rules and resource-bound tokens |
//! | `credential` | The chain, one file a kind, and the cache of what it verified |
//! | `render` | An identity as the headers that upstreams read |
//! | `issuer` | Identity providers: discovery, keys, audiences and claims |
//! | `net` | Reading bodies and calling other servers, within limits |
//! | `config` | Layers of settings, validated into types |
//! | `jose`, `template` | JWTs and their keys; claim templates |
//! | `model` | The vocabulary: the request, an identity, a denial |
//! | `util` | Small parts that know nothing of authentication |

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
