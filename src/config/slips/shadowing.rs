//! Finds a rule that never applies, because earlier rules match every request that it matches.
//!
//! The earlier rules are kept in a trie of their patterns' segments, so that thousands of rules are not compared
//! pair by pair. A later *pattern* is walked through it as a request's path is through `policy::routes`, with one
//! difference: its `*` is covered only by a wildcard, and its `**` only by `**`. The search may miss a rule that
//! several patterns hide between them, but it never flags one that can apply.

use std::collections::HashMap;

use crate::config::Route;
use crate::model::request::segments;

/// The key of the rules that name no host.
const ANY_HOST: &str = "";

/// The rules that have been seen so far.
#[derive(Default)]
pub struct EarlierRules<'a> {
    root: Node<'a>,
    count: usize,
}

/// One of those rules.
#[derive(Clone, Copy)]
pub struct EarlierRule<'a> {
    position: usize,
    /// What messages call it, such as `routes[1]`.
    pub name: &'a str,
    pub route: &'a Route,
}

#[derive(Default)]
struct Node<'a> {
    /// By the next segment of the pattern, wildcards included.
    children: HashMap<&'a str, Node<'a>>,
    is_double_star: bool,
    /// The rules whose pattern ends here, in order, under each host that they name.
    rules_by_host: HashMap<&'a str, Vec<EarlierRule<'a>>>,
}

impl<'a> EarlierRules<'a> {
    /// Adds a rule after the others.
    pub fn add(&mut self, name: &'a str, route: &'a Route) {
        let mut node = &mut self.root;
        for segment in segments(&route.path) {
            node = node.children.entry(segment).or_default();
            node.is_double_star = segment == "**";
        }
        for host in hosts_of(route) {
            node.rules_by_host.entry(host).or_default().push(EarlierRule {
                position: self.count,
                name,
                route,
            });
        }
        self.count += 1;
    }

    /// If each host and method of `route` is taken by an earlier rule, the first of those rules.
    pub fn hiding(&self, route: &Route) -> Option<EarlierRule<'a>> {
        let nodes = self.nodes_covering(&route.path);
        let methods: Vec<Option<&str>> = match route.methods.as_slice() {
            [] => vec![None],
            listed => listed.iter().map(|method| Some(method.as_str())).collect(),
        };
        let mut hiding_rules = Vec::new();
        for host in hosts_of(route) {
            for method in &methods {
                let candidates = nodes.iter().flat_map(|node| node.first_rules_covering(host, *method));
                hiding_rules.push(candidates.min_by_key(|rule| rule.position)?);
            }
        }
        hiding_rules.into_iter().min_by_key(|rule| rule.position)
    }

    /// The nodes whose pattern matches every path that `pattern` matches.
    fn nodes_covering(&self, pattern: &str) -> Vec<&Node<'a>> {
        let mut current = Vec::new();
        self.root.enter(&mut current);
        for segment in segments(pattern) {
            let mut next = Vec::new();
            for node in current {
                if node.is_double_star {
                    node.enter(&mut next);
                }
                if segment != "**" {
                    let children = [segment, "*"].into_iter().filter_map(|key| node.children.get(key));
                    children.for_each(|child| child.enter(&mut next));
                }
            }
            next.sort_unstable_by_key(|node| std::ptr::from_ref(*node));
            next.dedup_by_key(|node| std::ptr::from_ref(*node));
            current = next;
        }
        current
    }
}

impl<'a> Node<'a> {
    /// Adds this node to `reached`, and any `**` that follows it, since `**` also matches no segment at all.
    fn enter<'node>(&'node self, reached: &mut Vec<&'node Self>) {
        let with_double_stars = std::iter::successors(Some(self), |node| node.children.get("**"));
        reached.extend(with_double_stars);
    }

    /// For `host`, for each of its parent domains and for any host, the first rule here that covers `method`.
    fn first_rules_covering(&self, host: &str, method: Option<&str>) -> Vec<EarlierRule<'a>> {
        let parent_domains = host.match_indices('.').filter_map(|(position, _)| host.get(position..));
        let rule_lists = parent_domains.chain([host, ANY_HOST]).filter_map(|key| self.rules_by_host.get(key));
        rule_lists
            .filter_map(|rules| rules.iter().find(|rule| covers_method(rule.route, method)))
            .copied()
            .collect()
    }
}

fn hosts_of(route: &Route) -> impl Iterator<Item = &str> {
    route.hosts.iter().map(String::as_str).chain(route.hosts.is_empty().then_some(ANY_HOST))
}

/// `None` stands for all methods. A rule for GET also covers HEAD.
fn covers_method(route: &Route, method: Option<&str>) -> bool {
    let covers = |listed: &String| method == Some(listed) || (listed == "GET" && method == Some("HEAD"));
    route.methods.is_empty() || route.methods.iter().any(covers)
}
