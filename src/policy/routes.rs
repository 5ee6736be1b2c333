//! Route rules, compiled into a tree of path segments so that their number does not slow a check.

use std::collections::HashMap;
use std::fmt;

use super::target_missing;
use crate::config::Route;
use crate::model::denial::{Denial, Reason};
use crate::model::identity::Identity;
use crate::model::request::segments;
use crate::util::quote::{Quoted, quoted_list};

/// Each `**` that a path has entered costs a step for every further segment, before anyone is authenticated.
const MAX_STEPS: usize = 50_000;

#[derive(Clone, Copy)]
pub struct Rule<'a> {
    index: usize,
    pub route: &'a Route,
}

#[derive(Default)]
pub struct RuleTrie {
    root: Node,
}

#[derive(Default)]
struct Node {
    named: HashMap<String, Node>,
    star: Option<Box<Node>>,
    double_star: Option<Box<Node>>,
    /// It stands for `**`, so it takes further segments itself.
    repeats: bool,
    /// The rules that end here, in order: all of them, those for any host, and the rest by host.
    rules: Vec<usize>,
    any_host: Vec<usize>,
    by_host: HashMap<String, Vec<usize>>,
}

impl RuleTrie {
    pub fn new(routes: &[Route]) -> Self {
        let mut root = Node::default();
        for (index, route) in routes.iter().enumerate() {
            let node = segments(&route.path).fold(&mut root, |node, segment| match segment {
                "*" => node.star.get_or_insert_default(),
                "**" => node
                    .double_star
                    .get_or_insert_with(|| Box::new(Node { repeats: true, ..Node::default() })),
                name => node.named.entry(name.to_owned()).or_default(),
            });
            node.rules.push(index);
            node.any_host.extend(route.hosts.is_empty().then_some(index));
            route.hosts.iter().for_each(|host| node.by_host.entry(host.clone()).or_default().push(index));
        }
        Self { root }
    }

    /// The first of `routes` that matches. One that might match, but needs what is unknown, is an error.
    pub fn first<'a>(
        &self,
        routes: &'a [Route],
        path: &str,
        host: Option<&str>,
        method: Option<&str>,
    ) -> Result<Option<Rule<'a>>, Denial> {
        if routes.is_empty() {
            return Ok(None);
        }
        let first_of = |indexes: &Vec<usize>| {
            let mut rules =
                indexes.iter().filter_map(|&index| Some(Rule { index, route: routes.get(index)? }));
            rules.find(|rule| rule.may_take(method))
        };
        let nodes = self.reached_by(path)?;
        let candidates = nodes.iter().flat_map(|node| node.rules_for(host)).filter_map(first_of);
        let rule = candidates.min_by_key(|rule| rule.index);
        rule.map(|rule| rule.decidable(host.is_some(), method.is_some())).transpose()
    }

    fn reached_by(&self, path: &str) -> Result<Vec<&Node>, Denial> {
        let (mut reached, mut next, mut steps_taken) = (Vec::with_capacity(8), Vec::with_capacity(8), 0);
        self.root.enter(&mut reached);
        for segment in segments(path) {
            steps_taken += reached.len();
            if steps_taken > MAX_STEPS {
                return Err(Reason::HeadTooLarge
                    .because("the path has too many segments to match against the routes"));
            }
            for node in reached.drain(..) {
                let steps = [node.named.get(segment), node.star.as_deref(), node.repeats.then_some(node)];
                steps.into_iter().flatten().for_each(|step| step.enter(&mut next));
            }
            next.sort_unstable_by_key(|node| std::ptr::from_ref(*node));
            next.dedup_by_key(|node| std::ptr::from_ref(*node));
            std::mem::swap(&mut reached, &mut next);
        }
        Ok(reached)
    }
}

pub fn first_without_url<'a>(routes: &'a [Route], method: Option<&str>) -> Result<Option<Rule<'a>>, Denial> {
    let mut rules = routes.iter().enumerate().map(|(index, route)| Rule { index, route });
    let is_every_path = |path| segments(path).eq(["**"]);
    match rules.find(|rule| rule.may_take(method)) {
        Some(rule) if !is_every_path(&rule.route.path) => Err(target_missing("URL", &rule.to_string())),
        rule => rule.map(|rule| rule.decidable(false, method.is_some())).transpose(),
    }
}

impl Node {
    fn enter<'a>(&'a self, reached: &mut Vec<&'a Node>) {
        reached.push(self);
        // `**` also matches no segment at all.
        self.double_star.iter().for_each(|node| node.enter(reached));
    }

    fn rules_for<'a>(&'a self, host: Option<&'a str>) -> impl Iterator<Item = &'a Vec<usize>> {
        let known = host.filter(|_| !self.by_host.is_empty());
        let names = known.into_iter().flat_map(|host| {
            // No host name is longer than 253 bytes, which bounds the work on one that is.
            let parents = host.rmatch_indices('.').take(128).filter_map(|(dot, _)| host.get(dot..));
            parents.chain([host])
        });
        let general = if host.is_some() { &self.any_host } else { &self.rules };
        names.filter_map(|name| self.by_host.get(name)).chain([general])
    }
}

impl Rule<'_> {
    fn may_take(&self, method: Option<&str>) -> bool {
        let takes = |method: &str| {
            let is = |name: &str| name.eq_ignore_ascii_case(method);
            self.route.methods.iter().any(|listed| is(listed) || (listed == "GET" && is("HEAD")))
        };
        self.route.methods.is_empty() || method.is_none_or(takes)
    }

    fn decidable(self, has_host: bool, has_method: bool) -> Result<Self, Denial> {
        match () {
            () if !has_host && !self.route.hosts.is_empty() => Err(target_missing("host", &self.to_string())),
            () if !has_method && !self.route.methods.is_empty() => {
                Err(target_missing("method", &self.to_string()))
            }
            () => Ok(self),
        }
    }

    pub fn has_requirements(&self) -> bool {
        !(self.route.scopes.is_empty() && self.route.groups.is_empty() && self.route.auth_methods.is_empty())
    }

    pub fn check_requirements(&self, identity: &Identity) -> Result<(), Denial> {
        let route = self.route;
        self.require(
            Reason::WrongAuthMethod,
            "auth methods",
            &route.auth_methods,
            &[identity.auth_method, identity.credential.name()],
        )?;
        self.require(Reason::ScopeMissing, "scopes", &route.scopes, &identity.scopes)?;
        self.require(Reason::GroupMissing, "groups", &route.groups, &identity.groups)
    }

    fn require<T: AsRef<str> + PartialEq>(
        &self,
        reason: Reason,
        what: &str,
        any_of: &[T],
        held: &[T],
    ) -> Result<(), Denial> {
        if any_of.is_empty() || any_of.iter().any(|wanted| held.contains(wanted)) {
            return Ok(());
        }
        let (number, any_of, held) = (self.index + 1, quoted_list(any_of), quoted_list(held));
        Err(reason.because(format!("route {number} needs one of the {what} {any_of}; the caller has {held}")))
    }
}

impl PartialEq for Rule<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.index == other.index
    }
}

impl fmt::Display for Rule<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "route {} ({})", self.index + 1, Quoted(&self.route.path))
    }
}
