//! Black-box tests: each one runs the real binary and talks to it as a proxy or an operator would.

mod kit;
#[path = "../support/mod.rs"]
pub mod support;

mod admission;
mod answer_headers;
mod assertion;
mod audit;
mod bad_http;
mod chain;
mod commands;
mod cookies;
mod denials;
mod explain;
#[cfg(target_os = "linux")]
mod faults;
mod grpc;
mod internal_tokens;
mod introspection;
mod issuer_keys;
mod issuer_transport;
mod limits;
mod mcp;
mod metrics;
mod misread_settings;
mod paths;
mod pre_authenticated;
mod presets;
mod protocols;
mod provider_claims;
mod provider_tokens;
mod refusals;
#[cfg(feature = "registry")]
mod registry_settings;
mod reload;
mod reload_withdrawals;
mod remote_sessions;
mod resource_tokens;
mod routes;
mod saved_files;
mod self_signed;
mod setting_errors;
mod settings;
#[cfg(feature = "registry")]
mod shadow;
mod shutdown;
mod slips;
mod static_keys;
mod strict;
mod subjects;
mod templates;
mod threat_model;
mod traces;
mod trusted_clients;
mod unix_sockets;
