//! Compares the route trie with a simple matcher that tries the rules one by one.

use std::collections::HashSet;
use std::sync::Arc;

use http::HeaderMap;
use serde_json::{Value, json};

use super::{Random, for_each_seed};
use crate::fuzzing::fixture;
use crate::model::denial::Reason;
use crate::model::explain::Explanation;
use crate::model::request::{OriginalRequest, Target};
use crate::policy::Policy;

#[derive(Debug)]
struct Rule {
    path: Vec<&'static str>,
    hosts: Vec<&'static str>,
    methods: Vec<&'static str>,
}

impl Rule {
    fn random(random: &mut Random) -> Self {
        Self {
            path: random.list(4, |random| random.pick(&["a", "b", "*", "**"])),
            hosts: random.list(2, |random| random.pick(&["x.test", "*.x.test", "*.test", "y.x.test"])),
            methods: random.list(2, |random| random.pick(&["GET", "HEAD", "POST"])),
        }
    }

    /// The rule as an item of `routes`. Each rule denies, because a denial names the rule that matched.
    fn to_setting(&self) -> Value {
        let mut rule = json!({"path": format!("/{}", self.path.join("/")), "access": "deny"});
        for (key, list) in [("host", &self.hosts), ("methods", &self.methods)] {
            if !list.is_empty() {
                rule[key] = json!(list);
            }
        }
        rule
    }

    /// The denial's reason: `None` if the rule does not match, and `TargetMissing` if that depends on an
    /// unknown host or method.
    fn verdict(&self, path: &[&str], host: Option<&str>, method: Option<&str>) -> Option<Reason> {
        let conditions = [
            Some(path_matches(&self.path, path)),
            list_matches(&self.hosts, host, |listed, host| {
                listed.strip_prefix('*').map_or(listed == host, |parent| host.ends_with(parent))
            }),
            list_matches(&self.methods, method, |listed, method| {
                listed == method.to_uppercase() || (listed, method) == ("GET", "HEAD")
            }),
        ];
        let reason = if conditions.contains(&None) { Reason::TargetMissing } else { Reason::RouteDenied };
        (!conditions.contains(&Some(false))).then_some(reason)
    }
}

/// Whether `value` meets a condition. An empty list takes anything. `None` if an unknown value would decide.
fn list_matches(list: &[&str], value: Option<&str>, item_matches: fn(&str, &str) -> bool) -> Option<bool> {
    if list.is_empty() {
        Some(true)
    } else {
        value.map(|value| list.iter().any(|item| item_matches(item, value)))
    }
}

fn path_matches(pattern: &[&str], path: &[&str]) -> bool {
    match pattern {
        [] => path.is_empty(),
        ["**", rest @ ..] => (0..=path.len()).any(|taken| path_matches(rest, &path[taken..])),
        [first, rest @ ..] => {
            path.first().is_some_and(|name| *first == "*" || first == name) && path_matches(rest, &path[1..])
        }
    }
}

#[test]
fn first_rule_that_matches_decides() {
    let mut seen = HashSet::new();
    for_each_seed(200, |random| {
        let rules: Vec<_> = (0..=random.below(10)).map(|_| Rule::random(random)).collect();
        let file = json!({"routes": rules.iter().map(Rule::to_setting).collect::<Vec<_>>()}).to_string();
        let policy =
            Policy::new(&Arc::new(fixture::valid_settings(&fixture::sources("site.yaml", &file))), None);
        for _ in 0..50 {
            let path = random.list(5, |random| random.pick(&["a", "b", "ab", "*"]));
            let host = random.pick(&["x.test", "y.x.test", "z.y.x.test", "yx.test", "test", "x.test.other"]);
            let host = Some(host).filter(|_| !random.one_in(8));
            let method = random.pick(&[Some("GET"), Some("HEAD"), Some("post"), Some("PUT"), None]);
            let expected = rules
                .iter()
                .zip(1..)
                .find_map(|(rule, number)| Some((rule.verdict(&path, host, method)?, number)));

            let uri = format!("/{}{}", path.join(random.pick(&["/", "//"])), random.pick(&["", "/", "?/a"]));
            let target = Target::from_parts(host.map(str::as_bytes), uri.as_bytes()).ok();
            let headers = HeaderMap::new();
            let request = fixture::check_request(&headers, Ok(OriginalRequest { method, target }));
            let found = policy.locate(&request, &mut Explanation::default()).err().map(|denial| {
                let (_, rest) = denial.cause.split_once("route ").unwrap();
                (denial.reason, rest.split(' ').next().unwrap().parse::<usize>().unwrap())
            });
            assert_eq!(found, expected, "{method:?} {host:?} {uri} in {rules:#?}");
            seen.insert(found.map(|(reason, _)| format!("{reason:?}")));
        }
    });
    assert_eq!(seen.len(), 3, "{seen:?}");
}
