//! Route rules, compiled into a trie of path segments so that their number does not slow a check.
//!
//! In a rule's path, `*` matches one segment and `**` matches any number, or none. A request's path can so
//! reach several nodes at once, and the matcher advances all of them together, a segment at a time. Of the
//! rules at the nodes where it ends, the one that comes first in the settings wins.
//!
//! A proxy may leave out the original URL, host or method. If the first rule that *could* match depends on
//! the missing part, the request is refused: to skip that rule might skip a `deny`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use super::target_missing;
use crate::config::Route;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::model::request::segments;
use crate::util::quote::{Quoted, quoted_list};

/// The most nodes that matching may visit, for all the readings of one path. Each `**` that a path has entered
/// costs a visit for every further segment, and this work is done before anyone is authenticated.
const MAX_NODE_VISITS: usize = 50_000;
/// The most parent domains of a host that are looked up. A valid host name, of at most 253 bytes, has fewer.
const MAX_PARENT_DOMAINS: usize = 128;

/// A route of the settings, with its position among them.
#[derive(Clone, Copy)]
pub struct Rule<'a> {
    index: usize,
    pub route: &'a Route,
}

/// An index of the routes by path and host. It holds their positions, not the routes themselves.
#[derive(Default)]
pub struct RuleTrie {
    root: Node,
}

#[derive(Default)]
struct Node {
    literal_children: HashMap<String, Node>,
    star_child: Option<Box<Node>>,
    double_star_child: Option<Box<Node>>,
    /// This node stands for `**`, so it matches further segments itself.
    is_double_star: bool,
    /// The positions of the rules whose path ends here, in ascending order.
    all_rules: Vec<usize>,
    /// Those of `all_rules` that name no host.
    any_host_rules: Vec<usize>,
    /// The rest of `all_rules`, by host. The key `.example.com` stands for that domain's subdomains.
    rules_by_host: HashMap<String, Vec<usize>>,
}

/// The nodes that a path has reached. One serves all the readings of a path, so that they share its memory
/// and [`MAX_NODE_VISITS`].
#[derive(Default)]
pub struct Frontier<'a> {
    current: Vec<&'a Node>,
    next: Vec<&'a Node>,
    visits: usize,
}

impl RuleTrie {
    /// Indexes `routes`, each under what `spell` makes of its path.
    pub fn new(routes: &[Route], spell: fn(&str) -> Cow<'_, str>) -> Self {
        let mut root = Node::default();
        for (index, route) in routes.iter().enumerate() {
            let mut node = &mut root;
            for segment in segments(&spell(&route.path)) {
                node = node.child_or_insert(segment);
            }
            node.add_rule(index, &route.hosts);
        }
        Self { root }
    }

    /// The first rule that matches, or an error if it depends on a host or method that is unknown.
    /// `routes` must be those that the trie was built from.
    pub fn first_match<'a>(
        &'a self,
        routes: &'a [Route],
        path: &str,
        host: Option<&str>,
        method: Option<&str>,
        frontier: &mut Frontier<'a>,
    ) -> Result<Option<Rule<'a>>, Denial> {
        if routes.is_empty() {
            return Ok(None);
        }
        let first_for_method = |indexes: &Vec<usize>| {
            let mut rules =
                indexes.iter().filter_map(|&index| Some(Rule { index, route: routes.get(index)? }));
            rules.find(|rule| rule.may_match_method(method))
        };
        self.walk(path, frontier)?;
        let candidates =
            frontier.current.iter().flat_map(|node| node.rule_lists_for(host)).filter_map(first_for_method);
        let Some(rule) = candidates.min_by_key(|rule| rule.index) else { return Ok(None) };
        rule.require_known(host, method)?;
        Ok(Some(rule))
    }

    /// Leaves in `frontier.current` the nodes whose pattern matches the whole of `path`.
    fn walk<'a>(&'a self, path: &str, frontier: &mut Frontier<'a>) -> Result<(), Denial> {
        let Frontier { current, next, visits } = frontier;
        for nodes in [&mut *current, &mut *next] {
            nodes.clear();
            nodes.reserve(8);
        }
        self.root.enter(current);
        for segment in segments(path) {
            *visits += current.len();
            if *visits > MAX_NODE_VISITS {
                let cause = "the path has too many segments to match against the routes";
                return Err(Reason::HeadTooLarge.because(cause));
            }
            for node in current.drain(..) {
                node.advance(segment, next);
            }
            // Several `**` can lead to one node. Left in, the duplicates would multiply with each segment.
            next.sort_unstable_by_key(|node| std::ptr::from_ref(*node));
            next.dedup_by_key(|node| std::ptr::from_ref(*node));
            std::mem::swap(current, next);
        }
        Ok(())
    }
}

/// The first rule that matches a request whose URL is unknown. Only a rule for every path and host can be
/// known to match, so it is an error if any other could match first.
pub fn first_match_without_url<'a>(
    routes: &'a [Route],
    method: Option<&str>,
) -> Result<Option<Rule<'a>>, Denial> {
    let mut rules = routes.iter().enumerate().map(|(index, route)| Rule { index, route });
    let Some(rule) = rules.find(|rule| rule.may_match_method(method)) else { return Ok(None) };
    let matches_every_path = segments(&rule.route.path).eq(["**"]);
    if !matches_every_path {
        return Err(target_missing("URL", &rule.to_string()));
    }
    rule.require_known(None, method)?;
    Ok(Some(rule))
}

impl Node {
    fn child_or_insert(&mut self, pattern_segment: &str) -> &mut Node {
        match pattern_segment {
            "*" => self.star_child.get_or_insert_default(),
            "**" => self
                .double_star_child
                .get_or_insert_with(|| Box::new(Node { is_double_star: true, ..Node::default() })),
            literal => self.literal_children.entry(literal.to_owned()).or_default(),
        }
    }

    fn add_rule(&mut self, index: usize, hosts: &[String]) {
        self.all_rules.push(index);
        if hosts.is_empty() {
            self.any_host_rules.push(index);
        }
        for host in hosts {
            self.rules_by_host.entry(host.clone()).or_default().push(index);
        }
    }

    /// Adds to `reached` the nodes that `segment` leads to from this one.
    fn advance<'a>(&'a self, segment: &str, reached: &mut Vec<&'a Node>) {
        if let Some(child) = self.literal_children.get(segment) {
            child.enter(reached);
        }
        if let Some(child) = &self.star_child {
            child.enter(reached);
        }
        if self.is_double_star {
            self.enter(reached);
        }
    }

    /// Adds this node to `reached`, and any `**` that follows it, since `**` also matches no segment at all.
    fn enter<'a>(&'a self, reached: &mut Vec<&'a Node>) {
        reached.push(self);
        if let Some(child) = &self.double_star_child {
            child.enter(reached);
        }
    }

    /// The lists of this node's rules that could apply to `host`. To an unknown host, any rule could.
    fn rule_lists_for<'a>(&'a self, host: Option<&'a str>) -> impl Iterator<Item = &'a Vec<usize>> {
        let host_to_look_up = host.filter(|_| !self.rules_by_host.is_empty());
        let keys = host_to_look_up.into_iter().flat_map(host_keys);
        let other_rules = if host.is_some() { &self.any_host_rules } else { &self.all_rules };
        keys.filter_map(|key| self.rules_by_host.get(key)).chain([other_rules])
    }
}

/// The keys of `rules_by_host` that match `host`: for `a.example.com`, `.com`, `.example.com` and itself.
fn host_keys(host: &str) -> impl Iterator<Item = &str> {
    let dots = host.rmatch_indices('.').take(MAX_PARENT_DOMAINS);
    dots.filter_map(|(position, _)| host.get(position..)).chain([host])
}

impl Rule<'_> {
    /// Whether the rule applies to `method`, or could if the method is unknown. A rule for GET also applies
    /// to HEAD, which is GET without the content (RFC 9110 section 9.3.2).
    fn may_match_method(&self, method: Option<&str>) -> bool {
        let Some(method) = method else { return true };
        let covers_method = |listed: &String| {
            listed.eq_ignore_ascii_case(method) || (listed == "GET" && method.eq_ignore_ascii_case("HEAD"))
        };
        self.route.methods.is_empty() || self.route.methods.iter().any(covers_method)
    }

    /// Fails if the rule has a condition on a host or method that the proxy did not send.
    fn require_known(&self, host: Option<&str>, method: Option<&str>) -> Result<(), Denial> {
        if host.is_none() && !self.route.hosts.is_empty() {
            return Err(target_missing("host", &self.to_string()));
        }
        if method.is_none() && !self.route.methods.is_empty() {
            return Err(target_missing("method", &self.to_string()));
        }
        Ok(())
    }

    /// Whether the rule asks for a scope, a group or an auth method.
    pub fn has_requirements(&self) -> bool {
        !(self.route.scopes.is_empty() && self.route.groups.is_empty() && self.route.auth_methods.is_empty())
    }

    /// Requires one of the rule's auth methods, one of its scopes and one of its groups, where it lists any.
    pub fn check_requirements(&self, identity: &Identity) -> Result<(), Denial> {
        let route = self.route;
        let auth_methods = [identity.auth_method, identity.credential.name()];
        self.require_any(Reason::WrongAuthMethod, "auth methods", &route.auth_methods, &auth_methods)?;
        self.require_any(Reason::ScopeMissing, "scopes", &route.scopes, &identity.scopes)?;
        self.require_any(Reason::GroupMissing, "groups", &route.groups, &identity.groups)
    }

    fn require_any<T: AsRef<str> + PartialEq>(
        &self,
        reason: Reason,
        plural_noun: &str,
        accepted: &[T],
        held: &[T],
    ) -> Result<(), Denial> {
        if accepted.is_empty() || accepted.iter().any(|value| held.contains(value)) {
            return Ok(());
        }
        Err(reason.because(format!(
            "route {} needs one of the {plural_noun} {}; the caller has {}",
            self.number(),
            quoted_list(accepted),
            quoted_list(held)
        )))
    }

    /// The rule's position as messages give it, counted from 1.
    fn number(&self) -> usize {
        self.index + 1
    }
}

impl PartialEq for Rule<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.index == other.index
    }
}

impl fmt::Display for Rule<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "route {} ({})", self.number(), Quoted(&self.route.path))
    }
}
