//! Route rules that match more than was meant, or less.

use super::shadowing::EarlierRules;
use crate::config::reader::section::Section;
use crate::config::report::SHADOWED_BY_DENY;
use crate::config::{Access, PolicySettings, Route};
use crate::model::request::{segments, strip_prefix};
use crate::util::quote::Quoted;

/// The keys of a rule that say what a matching request needs. The other keys say which requests match.
const OUTCOME_KEYS: [&str; 4] = ["access", "scopes", "groups", "auth_methods"];

/// Warns of the slips in `policy`. `rules` are the tables of its routes, and `paths` is `[paths]`.
pub fn check(policy: &PolicySettings, rules: &[Section], paths: &Section) {
    let mut earlier_rules = EarlierRules::default();
    let mut previous = None;
    for (route, rule) in policy.routes.iter().zip(rules) {
        // A path that was refused reads as `/**`, which would seem to hide every later rule.
        if rule.has_problem() {
            previous = None;
            continue;
        }
        if rule.has("path") {
            check_path(route, rule);
            check_root_path(route, rule, policy);
        } else {
            check_missing_path(route, rule, previous);
        }
        if let Some(hiding) = earlier_rules.hiding(route) {
            let message = format!(
                "never applies, as the first rule that matches decides, and {} for {} comes first; move this \
                 rule above that one",
                hiding.name,
                Quoted(&hiding.route.path)
            );
            let kind = if hiding.route.access == Access::Deny { SHADOWED_BY_DENY } else { "shadowed" };
            rule.warn_of_table(kind, &message);
        }
        earlier_rules.add(rule.name(), route);
        previous = Some(rule);
    }
    check_repeated_root_path(paths, "api", &policy.api_paths, &policy.root_path);
    check_repeated_root_path(paths, "federation", &policy.federation_paths, &policy.root_path);
}

/// A rule with no path covers every path. That suits a last rule that denies the rest, or a rule for a host.
/// But it is also what one dash too many in YAML makes of the second half of a rule.
fn check_missing_path(route: &Route, rule: &Section, previous: Option<&Section>) {
    let has_outcome = |rule: &Section| OUTCOME_KEYS.iter().any(|key| rule.has(key));
    let is_narrowed = !route.hosts.is_empty() || !route.methods.is_empty();
    let opens_everything = matches!(route.access, Access::Public | Access::Optional) && !is_narrowed;
    let looks_split = previous.is_some_and(|previous| !has_outcome(previous) || !has_outcome(rule));
    if !opens_everything && !looks_split {
        return;
    }
    let effect = if opens_everything { "every path is open to anyone" } else { "it applies to every path" };
    let remedy = match previous {
        Some(previous) => {
            format!("If it is a part of {}, remove the `-` or [[routes]] between them", previous.name())
        }
        None => "Give it a path".to_owned(),
    };
    let message =
        format!("has no path, so {effect}. {remedy}; if every path is meant, write the path \"/**\"");
    rule.warn_of_table("no-path", &message);
}

/// Warns of a path in the syntax of another router. Here only `*` and `**` are special.
fn check_path(route: &Route, rule: &Section) {
    let path = route.path.as_str();
    let warn = |kind, message: String| rule.warn_of("path", kind, &format!("{} {message}", Quoted(path)));
    if let Some(parameter) = segments(path).find(|segment| is_parameter(segment)) {
        let remedy = "write `*` for one segment, or `**` for any number";
        warn("parameter", format!("has {}, which matches only that very text; {remedy}", Quoted(parameter)));
    } else if segments(path).any(is_regular_expression) {
        let remedy = "write `*` or `**` for whole segments, and a rule for each alternative";
        warn("regex", format!("looks like a regular expression, but matches only that very text; {remedy}"));
    } else if path.ends_with('/') && is_meant_as_prefix(route) {
        let with_subtree = format!("{path}**");
        let alternative = if path == "/" { "" } else { ", or drop the final slash if one path is meant" };
        let remedy = format!("write {} to cover that too{alternative}", Quoted(&with_subtree));
        warn("prefix", format!("matches that one path, and nothing under it; {remedy}"));
    }
    // The reader warns of white space at the ends of the whole path.
    if segments(path.trim()).any(|segment| segment.trim_matches(' ') != segment) {
        warn("space", "has a space beside a slash, which a request must have too; remove it".to_owned());
    }
}

/// `{id}`, `:id` or `<id>`. A colon further on is text, as in `/v1/things:batch`.
fn is_parameter(segment: &str) -> bool {
    let is_enclosing = |open, close| segment.contains(open) && segment.contains(close);
    is_enclosing('{', '}') || is_enclosing('<', '>') || (segment.starts_with(':') && segment.len() > 1)
}

/// Real paths have some of these characters too, as `/$metadata`, `/Products(1)` and `/c++` do.
fn is_regular_expression(segment: &str) -> bool {
    segment.contains(['|', '^', '['])
        || segment.contains(".+")
        || segment.starts_with('(')
        || segment.ends_with('$')
}

/// Whether a path that ends in a slash was probably written as nginx's `location /admin/` is.
fn is_meant_as_prefix(route: &Route) -> bool {
    match segments(&route.path).next_back() {
        // A home page is often public, and seldom the only page that is restricted.
        None => restricts(route),
        Some(last) => last != "**",
    }
}

/// Whether the rule refuses a caller who would pass if no rule matched.
fn restricts(route: &Route) -> bool {
    let has_requirements =
        !route.scopes.is_empty() || !route.groups.is_empty() || !route.auth_methods.is_empty();
    route.access == Access::Deny || has_requirements
}

/// `root_path` goes before `paths.*` but not before a rule's path, which is easily missed.
fn check_root_path(route: &Route, rule: &Section, policy: &PolicySettings) {
    let is_api_path = policy.api_paths.iter().any(|prefix| strip_prefix(&route.path, prefix).is_some());
    if may_match_under(&route.path, &policy.root_path) || !(restricts(route) || is_api_path) {
        return;
    }
    let message = format!(
        "{} matches nothing under root_path, which is not put before a rule's path; write {}",
        Quoted(&route.path),
        Quoted(&format!("{}{}", policy.root_path, route.path))
    );
    rule.warn_of("path", "outside-root-path", &message);
}

/// Whether `pattern` matches some path that starts with `prefix`.
fn may_match_under(pattern: &str, prefix: &str) -> bool {
    let mut pattern = segments(pattern);
    for segment in segments(prefix) {
        match pattern.next() {
            Some("**") => return true,
            Some(wanted) if wanted == "*" || wanted == segment => {}
            _ => return false,
        }
    }
    true
}

/// The opposite slip: `root_path` is written into a prefix that gets it anyway.
fn check_repeated_root_path(paths: &Section, key: &str, prefixes: &[String], root_path: &str) {
    if !paths.has(key) || segments(root_path).next().is_none() {
        return;
    }
    for prefix in prefixes.iter().filter(|prefix| strip_prefix(prefix, root_path).is_some()) {
        let message =
            format!("{} starts with root_path, which is put before it again; leave that out", Quoted(prefix));
        paths.warn_of(key, "repeats-root-path", &message);
    }
}
