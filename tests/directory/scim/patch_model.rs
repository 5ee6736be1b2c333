//! Random PATCHes, held to a model that is too simple to be wrong in the same way.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const SEED: u64 = 0x5c1a_7644;
const ROUNDS: usize = 80;

struct Random(u64);

impl Random {
    fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % end
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// One operation in any of the ways to write it.
    fn spell(&mut self, name: &str, path: &str, value: Value) -> Value {
        let name = if self.below(2) == 0 { name.to_uppercase() } else { name.to_owned() };
        match self.below(2) {
            0 if !name.eq_ignore_ascii_case("remove") => json!({"op": name, "value": {path: value}}),
            _ => op(&name, path, value),
        }
    }
}

/// Sends a few operations from `step` at a time, at times with one that must undo the rest.
fn hold_to_model<Model: Clone + Default + PartialEq + std::fmt::Debug>(
    (scim, resource): (&Scim, &Resource),
    step: impl Fn(&mut Random, &mut Model) -> Value,
    read: impl Fn(&Value) -> Model,
) {
    let mut random = Random(SEED);
    let mut model = Model::default();
    for round in 0..ROUNDS {
        let mut next = model.clone();
        let mut operations: Vec<_> = (0..=random.below(4)).map(|_| step(&mut random, &mut next)).collect();
        if random.below(5) == 0 {
            let place = random.below(operations.len() + 1);
            // The first fails when it is read, the others when they are applied.
            let bad = match random.below(2) {
                0 => op("add", "shoeSize", "9"),
                _ if resource.path.starts_with("/Users") => op("replace", r#"ims[type eq "x"].value"#, "y"),
                _ => remove("displayName"),
            };
            operations.insert(place, bad);
            scim.try_patch(resource, json!(operations)).scim_error(400, "registry.invalid_argument");
        } else {
            scim.patch(resource, json!(operations));
            model = next;
        }
        assert_eq!(read(&scim.get(&resource.path)), model, "round {round}: {}", json!(operations));
    }
}

#[test]
fn a_user_is_a_map_from_paths_to_text() {
    let department = format!("{ENTERPRISE}:department");
    let work = r#"emails[type eq "work"].value"#;
    let home = r#"emails[type eq "home"].value"#;
    let paths = ["title", "externalId", "name.givenName", "name.familyName", &department, work, home];
    let step = |random: &mut Random, model: &mut BTreeMap<String, String>| {
        let path = random.pick(&paths);
        let text = random.pick(&["a", "A", "", "ü \"]", "null", "True"]);
        match random.below(6) {
            0 => {
                let whole = random.pick(&["name", "emails", ENTERPRISE]);
                model.retain(|path, _| !path.starts_with(whole));
                remove(whole)
            }
            1 => {
                model.remove(path);
                remove(path)
            }
            _ => {
                let may_replace = model.insert(path.into(), text.into()).is_some() || !path.contains('[');
                let name = if may_replace { random.pick(&["add", "replace"]) } else { "add" };
                random.spell(name, path, text.into())
            }
        }
    };
    let read = |user: &Value| {
        let email = |kind: &str| {
            let all = user["emails"].as_array().into_iter().flatten();
            let of_kind: Vec<_> = all.filter(|email| email["type"] == kind).collect();
            assert!(of_kind.len() <= 1, "{user}");
            of_kind.first().map_or(&Value::Null, |email| &email["value"])
        };
        let name = &user["name"];
        let extension = &user[ENTERPRISE];
        let plain = [&user["title"], &user["externalId"], &name["givenName"], &name["familyName"]];
        let values = plain.into_iter().chain([&extension["department"], email("work"), email("home")]);
        paths
            .iter()
            .zip(values)
            .filter_map(|(path, value)| Some((path.to_string(), value.as_str()?.into())))
            .collect()
    };
    with_scim(|scim| hold_to_model((scim, &scim.user("ada", json!({}))), step, read));
}

#[test]
fn a_group_is_a_set_of_users_in_the_store_and_in_checks() {
    let world = World::new("");
    let gatepost = world.serve();
    let scim = Scim::new(&gatepost);
    let subjects = ["u-1", "u-2", "u-3", "u-4"];
    let users = subjects.map(|subject| scim.user(subject, json!({"externalId": subject})));
    let checks = subjects.map(|subject| api().bearer(world.token(subject, json!({}))));

    let step = |random: &mut Random, model: &mut BTreeSet<String>| {
        let some: Vec<_> = users.iter().filter(|_| random.below(3) == 0).collect();
        let name = random.pick(&["add", "add", "remove", "replace"]);
        match name {
            "remove" => model.retain(|id| some.iter().all(|user| user.id != *id)),
            "replace" => *model = some.iter().map(|user| user.id.clone()).collect(),
            _ => model.extend(some.iter().map(|user| user.id.clone())),
        }
        match (name, some.as_slice()) {
            ("remove", [only]) => remove(&format!(r#"members[value eq "{}"]"#, only.id)),
            _ => random.spell(name, "members", members(&some)),
        }
    };
    let read = |group: &Value| {
        let ids = BTreeSet::from_iter(group.get("members").into_iter().flat_map(|all| all.each("value")));
        for (user, check) in users.iter().zip(&checks) {
            gatepost.allows(check.clone()).with("X-Groups", if ids.contains(&user.id) { "ops" } else { "" });
        }
        ids
    };
    hold_to_model((&scim, &scim.group("ops", &[])), step, read);
}
