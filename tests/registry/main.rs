//! gatepost on the registry's database: a real MongoDB, as a replica set with authentication and as a standalone
//! server. `scripts/interop` installs MongoDB and nginx, and runs this.

#[path = "../api/kit/mod.rs"]
pub mod kit;
#[path = "../interop/peer.rs"]
pub mod peer;
#[path = "../interop/proxy.rs"]
pub mod proxy;
#[path = "../support/mod.rs"]
pub mod support;

/// Makes two tests of each function that takes a [`mongod::Topology`].
macro_rules! on_both_topologies {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            use crate::mongod::Topology;

            #[test]
            fn replica_set() {
                super::$case(Topology::ReplicaSet);
            }

            #[test]
            fn standalone() {
                super::$case(Topology::Standalone);
            }
        }
    )*};
}

mod fixture;
mod mongod;

mod agents;
mod audit_rows;
mod callers;
mod commands;
mod connection;
mod hand_over;
mod limits;
mod nginx;
mod outage;
mod releases;
mod replication;
mod routes;
mod sessions;
mod shadow;
mod view;
