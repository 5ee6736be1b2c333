//! Faults under load: nobody is let in by mistake, and nobody who could be served is lost.
//!
//! These cap the process with `prlimit`, so they need Linux.

mod connections;
mod floods;
mod operation;
mod provider;
mod sizes;

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::kit::*;
use crate::support::load::{Client, under_load};

/// The `prlimit` option for half of the memory that the Helm chart allows.
const MEMORY_LIMIT: &str = "--data=134217728";

fn set_limit(process: u32, limit: &str) {
    let status = Command::new("prlimit").args(["--pid", &process.to_string(), limit]).status();
    assert!(status.expect("util-linux is installed").success(), "prlimit {limit}");
}

/// Serves with metrics, within [`MEMORY_LIMIT`] and this many descriptors.
fn serve_capped(setup: Setup, descriptors: usize) -> Gatepost {
    // Each thread's stack counts as data.
    let setup = with_metrics(setup).env("GATEPOST_WORKERS", "2");
    let limited =
        setup.command_under(&["prlimit", MEMORY_LIMIT, &format!("--nofile={descriptors}")], &["serve"]);
    Gatepost::start(setup, limited)
}

/// A name that no other call gives.
fn unique(prefix: &str) -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    format!("{prefix}-{}", NEXT.fetch_add(1, SeqCst))
}

/// One round of every kind of credential, each beside its bad twin, and of a token never seen before.
fn mixed_round(idp: &Idp) -> impl Fn(&mut Client) + Sync {
    let session = cookie(json!({"username": "alice"}));
    let self_signed_token = self_signed(json!({}));
    let cached_token = idp.token(json!({}));
    let expired = idp.token(json!({"exp": now() - 3600}));
    move |client| {
        client.send(&api().cookie(&session)).allowed().user("alice");
        client.send(&api().cookie(tampered(&session))).denied("auth.missing_credentials");
        client.send(&api().bearer(DEPLOY_KEY)).allowed().user("deploy").with("X-Scopes", "publish");
        client.send(&api().bearer(OTHER_SECRET)).denied("auth.untrusted_token");
        let newcomer = unique("new");
        let unseen_token = idp.token(json!({"sub": newcomer}));
        for (token, user) in [(&self_signed_token, "sam"), (&cached_token, "u-1"), (&unseen_token, &newcomer)]
        {
            client.send(&api().bearer(token)).allowed().user(user);
            client.send(&api().bearer(tampered(token))).denied("auth.untrusted_token");
        }
        client.send(&api().bearer(&expired)).denied("auth.token_expired");
    }
}

/// Runs `job` on `count` threads, and gives what each returned.
fn in_parallel<T: Send>(count: usize, job: impl Fn() -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(&job)).collect();
        threads.into_iter().map(|thread| thread.join().expect("each job succeeds")).collect()
    })
}
