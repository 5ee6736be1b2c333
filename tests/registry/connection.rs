//! Each way to name the database and sign in to it.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::fixture::*;

const UNREACHABLE: &str = "config.registry_unreachable";

#[track_caller]
fn assert_reads_both_scopes(setup: &Setup) {
    let output = setup.run(&["check", "--online"]);
    assert_has(&(output.success() + &output.stderr), &["scopes: 2"]);
}

/// Adds a user to the shared replica set, and gives the registry's variables for that user.
fn as_user(registry: &Registry, password: &str, user: Document) -> Setup {
    let name = format!("user_of_{}", registry.database.name());
    let mut command = doc! {"createUser": &name, "pwd": password};
    command.extend(user);
    Mongod::shared(Topology::ReplicaSet).admin(command);
    registry.setup.clone().envs(&[("DOCUMENTDB_USERNAME", &name), ("DOCUMENTDB_PASSWORD", password)])
}

/// A user with these actions on these collections, and no other right.
fn with_rights(registry: &Registry, rights: &[(String, Vec<String>)]) -> Setup {
    let database = registry.database.name();
    let privileges: Vec<_> = rights
        .iter()
        .map(|(collection, actions)| doc! {"resource": {"db": database, "collection": collection}, "actions": actions})
        .collect();
    Mongod::shared(Topology::ReplicaSet)
        .admin(doc! {"createRole": database, "privileges": privileges, "roles": []});
    as_user(registry, "password", doc! {"roles": [database]})
}

/// The role that the manual gives, read from its lines of the form `on("collection", actions)`.
fn least_rights() -> Vec<(String, Vec<String>)> {
    let manual = include_str!("../../docs/registry.md");
    let read = manual.lines().find_map(|line| line.strip_prefix("const read = ")?.strip_suffix(';')).unwrap();
    let grants = manual.lines().filter_map(|line| line.strip_prefix("  on(")?.strip_suffix("),"));
    let parse =
        |grant: &str| serde_json::from_str(&format!("[{}]", grant.replace(", read", &format!(", {read}"))));
    grants.map(|grant| parse(grant).unwrap()).collect()
}

#[test]
fn connection_string_wins_over_the_separate_variables_but_for_the_database() {
    let registry = Registry::new();
    let port = Mongod::shared(Topology::ReplicaSet).port;
    let url = format!(
        "mongodb://{ROOT_USER}:{ROOT_PASSWORD}@127.0.0.1:{port}/other?authSource=admin&replicaSet=rs0"
    );
    assert_reads_both_scopes(&registry.setup.envs(&[
        ("MONGODB_CONNECTION_STRING", &url),
        ("DOCUMENTDB_PORT", "not a port"),
        ("DOCUMENTDB_PASSWORD", "wrong"),
        ("DOCUMENTDB_USE_TLS", "true"),
        ("DOCUMENTDB_USE_IAM", "true"),
    ]));
}

#[test]
fn namespace_ends_the_collections_names() {
    let registry = Registry::new().env("DOCUMENTDB_NAMESPACE", "staging");
    registry.put("mcp_scopes_staging", clock_scope("testers"));
    let gatepost = registry.serve();
    gatepost.allows(call("now").bearer(registry.token("ann", "testers")));
    gatepost.refuses(call("now").bearer(registry.token("bob", "ops")), "mcp_not_granted");
    gatepost.stop();
    assert_eq!(registry.all("audit_events_staging").len(), 1);
}

#[test]
fn variables_that_the_registry_ignores_have_no_effect() {
    let ignored = [("DOCUMENTDB_REPLICA_SET", "other"), ("DOCUMENTDB_READ_PREFERENCE", "secondary")];
    let registry = Registry::new();
    let setup = registry.setup.envs(&ignored);
    assert_reads_both_scopes(&setup);
    assert_reads_both_scopes(&setup.env("DOCUMENTDB_DIRECT_CONNECTION", "true"));
}

#[test]
fn password_is_percent_decoded_and_a_wrong_one_is_reported_without_showing_it() {
    let registry = Registry::new();
    let setup = as_user(&registry, "p@ss/word", doc! {"roles": ["root"]});
    assert_reads_both_scopes(&setup.clone().env("DOCUMENTDB_PASSWORD", "p%40ss%2Fword"));

    let output = setup.env("DOCUMENTDB_PASSWORD", OTHER_SECRET).run(&["check", "--online"]);
    output.fails_with(&[UNREACHABLE, "Authentication failed"]);
    assert_lacks(&(output.stdout + &output.stderr), &[OTHER_SECRET]);
}

/// DocumentDB does not run here. A user with only its mechanism stands in for it.
#[test]
fn documentdb_is_signed_in_to_by_sha_1_and_polled() {
    let registry = Registry::new();
    let setup = as_user(&registry, "password", doc! {"roles": ["root"], "mechanisms": ["SCRAM-SHA-1"]});
    setup.run(&["check", "--online"]).fails_with(&[UNREACHABLE]);
    let output = setup.env("STORAGE_BACKEND", "documentdb").run(&["check", "--online"]);
    assert_has(&(output.success() + &output.stderr), &["scopes: 2", "polling"]);
}

#[test]
fn tls_is_the_default_and_checks_the_servers_certificate() {
    let authority = |name: &str| {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
    };
    let ours = authority("Test CA");
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &ours).unwrap();
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("server.pem"), leaf.pem() + &key.serialize_pem()).unwrap();
    fs::write(dir.path().join("ca.pem"), ours.pem()).unwrap();
    let flags = [
        "--tlsMode=preferTLS",
        "--tlsAllowConnectionsWithoutCertificates",
        &format!("--tlsCertificateKeyFile={}/server.pem", dir.path().display()),
        &format!("--tlsCAFile={}/ca.pem", dir.path().display()),
    ];
    let server = Mongod::start(Topology::Standalone, &flags);

    let registry = Registry::at(&server);
    let setup = registry.setup.without_env("DOCUMENTDB_USE_TLS");
    setup.run(&["check", "--online"]).fails_with(&[UNREACHABLE, "certificate"]);
    let setup = setup.env("DOCUMENTDB_TLS_CA_FILE", "ca.pem");
    setup.write("ca.pem", authority("Another CA").pem());
    setup.run(&["check", "--online"]).fails_with(&[UNREACHABLE, "certificate"]);
    setup.write("ca.pem", ours.pem());
    assert_reads_both_scopes(&setup);
}

#[test]
fn role_in_the_manual_is_enough_for_everything() {
    let mut registry = Registry::new().with_limits().env("RATE_LIMIT_FAIL_OPEN", "false");
    registry.setup = with_rights(&registry, &least_rights());
    registry.add_limit("target", "mcp_server", "clock", doc! {"max_requests": 1});
    let output = registry.setup.run(&["check", "--online"]);
    assert_has(&(output.success() + &output.stderr), &["change stream"]);

    let gatepost = registry.serve();
    let request = call("now").cookie(registry.sign_in("ann", doc! {})).header("Origin", ORIGIN);
    gatepost.allows(request.clone());
    gatepost.refuses(request.clone(), "rate_limited");
    registry.delete(SESSIONS, "ann");
    gatepost.comes_to_refuse(request, "bad_cookie");
    assert_lacks(&gatepost.stop().stderr, &["ERROR", "could not"]);
    assert_eq!(registry.all(AUDIT_ROWS).len(), 1);
}

#[test]
fn missing_right_is_named() {
    let without = |action: &str, in_collection: &str| {
        let mut rights = least_rights();
        for (_, actions) in rights.iter_mut().filter(|(collection, _)| collection == in_collection) {
            actions.retain(|own| own != action);
        }
        rights.retain(|(_, actions)| !actions.is_empty());
        with_rights(&Registry::new().with_limits(), &rights).run(&["check", "--online"])
    };
    without("insert", AUDIT_ROWS).fails_with(&["insert", AUDIT_ROWS]);
    without("update", COUNTERS).fails_with(&["update", COUNTERS]);
    without("find", SESSIONS).fails_with(&["cannot read", SESSIONS]);
    let polled = without("changeStream", SCOPE_ROWS);
    assert_has(&(polled.success() + &polled.stderr), &["polling"]);
}
