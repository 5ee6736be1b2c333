//! Taking a SCIM user's name at the issuer.

use super::*;

const WARNING: &str = "has another externalId";

fn named(world: &World, subject: &str, username: &str) -> Request {
    api().bearer(world.token(subject, json!({"preferred_username": username})))
}

#[test]
fn with_scim_match_by_subject_a_namesake_gains_nothing() {
    let world = World::new("scim_match = 'subject'");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let chief = scim.user("chief", json!({"externalId": "u-1"}));
    scim.group(ADMINS, &[&chief]);

    gatepost.allows(named(&world, "u-2", "Chief")).with("X-Groups", "");
    gatepost.allows(api().cookie(cookie(json!({"username": "Chief"})))).with("X-Groups", "");
    gatepost.allows(named(&world, "u-1", "chief")).with("X-Groups", ADMINS);
    let binding = json!({"actor": "u-1", "target": chief.id, "user": "chief", "matched_by": "externalId"});
    assert_members(&gatepost.event("user.bound"), binding);
}

#[test]
fn each_binding_is_audited_once_and_a_doubtful_one_gets_a_warning() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let users = [
        // Nobody has matched by an id yet, so this one may be no subject at all.
        ("early", Some("x-1"), "userName"),
        ("ada", Some("u-ada"), "externalId"),
        ("plain", None, "userName"),
        ("chief", Some("u-owner"), "userName"),
    ];
    for (name, external_id, _) in users {
        scim.user(name, json!({"externalId": external_id}));
        for _ in 0..2 {
            gatepost.allows(named(&world, &format!("u-{name}"), name));
        }
    }

    let output = gatepost.stop();
    let lines = output.stdout.lines().filter(|line| line.contains("user.bound"));
    let bindings: Value = lines.map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!(bindings.each("matched_by"), users.map(|(_, _, matched_by)| matched_by));
    let warnings: Vec<_> = output.stderr.lines().filter(|line| line.contains(WARNING)).collect();
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_has(warnings[0], &["u-chief", "scim_match"]);
}
