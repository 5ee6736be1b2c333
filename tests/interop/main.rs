//! The shipped configurations under the real proxies, with real peers. `scripts/interop` installs those and
//! runs this.

#[path = "../directory/kit/mod.rs"]
pub mod kit;
#[path = "../support/mod.rs"]
pub mod support;

/// Makes one test for each proxy of a function that takes its [`proxy::Kind`].
macro_rules! for_proxies {
    ($case:ident: $($name:ident = $kind:expr),* $(,)?) => {
        mod $case {
            use crate::proxy::Kind;
            $(
                #[test]
                fn $name() {
                    super::$case($kind);
                }
            )*
        }
    };
}

/// The same, for each case and all six set-ups.
macro_rules! for_every_proxy {
    ($($case:ident),* $(,)?) => {$(
        for_proxies!($case: nginx = Kind::Nginx("podium"), envoy_http = Kind::EnvoyHttp,
            envoy_grpc = Kind::EnvoyGrpc, traefik = Kind::Traefik, caddy = Kind::Caddy, haproxy = Kind::Haproxy);
    )*};
}

mod browser;
mod peer;
mod provider;
mod proxy;
mod relay;
mod site;

mod client_address;
mod envoy;
mod every_proxy;
mod examples;
mod faults;
mod issuing;
mod mcp;
mod nginx;
mod oidc;
mod oidc_journey;
mod pgbouncer;
mod postgres;
mod postgres_access;
mod postgres_network;
mod python;
mod saml_journey;
mod saml_styles;
mod scim;
mod sign_in;
mod targets;
