//! Random histories of a few people's accounts and credentials, run against the real binary.
//!
//! After each step, every credential so far is checked against a model that knows only the manual's promises:
//! nobody who is revoked passes, no credential exceeds its user, and all others pass with what is due to them.
//!
//! `GATEPOST_TEST_HISTORIES=100` runs that many seeds. A failure prints its seed and its history.

mod expectations;
mod steps;

use std::collections::BTreeSet;
use std::thread;

use super::*;

const HISTORIES: &str = "GATEPOST_TEST_HISTORIES";
const DEFAULT_HISTORIES: u64 = 6;
/// A history spends most of its time waiting for the next second, so several run at once.
const PARALLEL_HISTORIES: usize = 6;
const STEPS: usize = 60;
/// The directory's groups, with their scopes in [`SCOPES`].
const GROUPS: [(&str, &[&str]); 3] =
    [("ops", &["read", "restart"]), ("dev", &["read", "build"]), (ADMINS, &["administer"])];
/// The group that the provider's tokens give to everyone, with its scope.
const PROVIDER_GROUP: (&str, &[&str]) = ("ci", &["publish"]);

type Names = BTreeSet<String>;

/// The settings of a history.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Deployment {
    Plain,
    MatchingBySubject,
    /// SCIM provisions the tenant `acme`, and people also sign in with no organization.
    MultiTenant,
}

struct Person {
    subject: String,
    name: String,
    /// `None` while SCIM has not provisioned them.
    user: Option<Resource>,
    is_active: bool,
    /// Positions in [`GROUPS`].
    groups: BTreeSet<usize>,
    is_garden_writer: bool,
    /// A second that is no earlier than their last revocation.
    revoked_through: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    ProviderToken,
    RegistryToken,
    ApiToken,
    NarrowedToken,
    AppToken,
    Key,
}

struct Credential {
    /// The step that issued it.
    step: usize,
    kind: Kind,
    /// A position in [`History::people`].
    person: usize,
    /// Whether it is of the tenant that SCIM provisions.
    is_at_home: bool,
    bearer: String,
    /// What its user had when it was issued, less the scopes that were not asked for.
    groups: Names,
    scopes: Names,
    is_revoked: bool,
}

struct History<'a> {
    seed: u64,
    random: fastrand::Rng,
    deployment: Deployment,
    world: &'a World,
    gatepost: &'a Gatepost,
    scim: Scim<'a>,
    /// A token of an admin of the tenant that SCIM provisions.
    admin: String,
    groups: Vec<Resource>,
    people: Vec<Person>,
    credentials: Vec<Credential>,
    log: Vec<String>,
}

impl Drop for History<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            let steps = self.log.iter().enumerate().map(|(number, step)| format!("{number:4} {step}\n"));
            eprintln!(
                "seed {} ({:?}) failed after:\n{}",
                self.seed,
                self.deployment,
                String::from_iter(steps)
            );
        }
    }
}

impl Person {
    fn new(name: &str) -> Self {
        Self {
            subject: format!("u-{name}"),
            name: name.to_owned(),
            user: None,
            is_active: true,
            groups: BTreeSet::new(),
            is_garden_writer: false,
            revoked_through: 0,
        }
    }
}

fn run_history(seed: u64) {
    let deployments = [Deployment::Plain, Deployment::MatchingBySubject, Deployment::MultiTenant];
    let deployment = deployments[seed as usize % deployments.len()];
    let issuer = "exchange = true\ntrusted_clients = ['app']\n";
    let world = match deployment {
        Deployment::Plain => World::new(issuer),
        Deployment::MatchingBySubject => World::new(&format!("{issuer}scim_match = 'subject'")),
        Deployment::MultiTenant => World::new(issuer).multi_tenant(),
    };
    let gatepost = world.serve();
    let mut home = "default";
    if deployment == Deployment::MultiTenant {
        home = "acme";
        gatepost.create_tenant(home);
    }
    let scim = Scim::of(&gatepost, home);
    let mut history = History {
        seed,
        random: fastrand::Rng::with_seed(seed),
        deployment,
        world: &world,
        gatepost: &gatepost,
        admin: world.token("u-admin", json!({"org_id": home, "groups": [ADMINS]})),
        groups: GROUPS.iter().map(|(name, _)| scim.group(name, &[])).collect(),
        scim,
        people: ["ada", "bob"].map(Person::new).into(),
        credentials: Vec::new(),
        log: Vec::new(),
    };
    history.begin();
    for _ in 0..STEPS {
        history.take_random_step();
        history.check_everything();
    }
}

#[test]
fn no_revoked_person_passes_and_no_credential_exceeds_its_user() {
    let count = std::env::var(HISTORIES).map_or(DEFAULT_HISTORIES, |count| count.parse().expect("a number"));
    let seeds = Vec::from_iter(0..count);
    for batch in seeds.chunks(PARALLEL_HISTORIES) {
        thread::scope(|scope| {
            for &seed in batch {
                scope.spawn(move || run_history(seed));
            }
        });
    }
}
