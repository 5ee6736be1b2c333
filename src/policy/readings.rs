//! Finds the rules that a request meets under each reading of its path.
//!
//! | Reading | The request passes if |
//! |---|---|
//! | An encoded slash or a `;parameter` ([`Target::other_readings`]) | it meets the same rule, and is of the same kind |
//! | Decoded again, cut short or trimmed ([`Target::lenient_readings`]) | it also passes the rule that it then meets |
//! | Any of these with its case folded, unless `paths.case_sensitive` is on | likewise |
//!
//! The last two rows concern route rules alone. `paths.api`, MCP servers and bound resources are matched as
//! written. They only grant, so another spelling gains nothing by missing them. Without route rules,
//! those readings are searched only for a `..`, which could lead out of a path that grants.

use std::borrow::Cow;

use super::Policy;
use super::routes::{self, Frontier, Rule, RuleTrie};
use crate::config::PolicySettings;
use crate::credential::PathKind;
use crate::model::denial::{Denial, Reason};
use crate::model::request::{OriginalRequest, Target, fold_case};
use crate::util::quote::Quoted;

/// The routes, indexed for each way of comparing letters.
pub(super) struct RuleIndex {
    as_written: RuleTrie,
    /// The routes with their case folded. `None` if that changes none of them, or if case counts.
    folded: Option<RuleTrie>,
}

/// What a path matches.
pub(super) struct PathMatch<'a> {
    pub rules: MatchedRules<'a>,
    pub kind: PathKind,
}

/// The first matching rule under each reading of a path. Whatever is asked of one must be asked of all.
pub(super) struct MatchedRules<'a> {
    as_written: Option<Rule<'a>>,
    others: Vec<Option<Rule<'a>>>,
}

impl<'a> MatchedRules<'a> {
    fn new(as_written: Option<Rule<'a>>) -> Self {
        Self { as_written, others: Vec::new() }
    }

    fn add(&mut self, rule: Option<Rule<'a>>) {
        if rule != self.as_written && !self.others.contains(&rule) {
            self.others.push(rule);
        }
    }

    /// Each rule once, that of the path as written first. `None` stands for a reading that matches no rule.
    pub(super) fn iter(&self) -> impl Iterator<Item = Option<Rule<'a>>> {
        std::iter::once(self.as_written).chain(self.others.iter().copied())
    }
}

impl RuleIndex {
    pub(super) fn new(settings: &PolicySettings) -> Self {
        let routes = &settings.routes;
        let needs_folding =
            !settings.case_sensitive && routes.iter().any(|route| fold_case(&route.path) != route.path);
        Self {
            as_written: RuleTrie::new(routes, |path| Cow::Borrowed(path)),
            folded: needs_folding.then(|| RuleTrie::new(routes, fold_case)),
        }
    }
}

impl Policy {
    /// Applies the module's table.
    pub(super) fn match_all_readings(&self, original: &OriginalRequest) -> Result<PathMatch<'_>, Denial> {
        let Some(target) = &original.target else {
            let rule = routes::first_match_without_url(&self.settings.policy.routes, original.method)?;
            return Ok(PathMatch { rules: MatchedRules::new(rule), kind: PathKind::default() });
        };
        self.match_target(target, original.method)
    }

    fn match_target<'a>(&'a self, target: &Target, method: Option<&str>) -> Result<PathMatch<'a>, Denial> {
        let settings = &self.settings.policy;
        let RuleIndex { as_written, folded } = &self.rule_index;
        let mut frontier = Frontier::default();
        let mut first_match = |trie: &'a RuleTrie, path: &str| {
            trie.first_match(&settings.routes, path, target.host.as_deref(), method, &mut frontier)
        };

        let rule = first_match(as_written, &target.path)?;
        let kind = self.path_kind(&target.path);
        for reading in &target.other_readings {
            if first_match(as_written, reading)? != rule || self.path_kind(reading) != kind {
                let cause = format!("the path meets other rules when it is read as {}", Quoted(reading));
                return Err(Reason::AmbiguousPath.because(cause));
            }
        }

        let mut rules = MatchedRules::new(rule);
        if settings.routes.is_empty() && !target.may_lead_to_parent() {
            return Ok(PathMatch { rules, kind });
        }
        let lenient_readings = target.lenient_readings()?;
        for reading in &lenient_readings {
            rules.add(first_match(as_written, reading)?);
        }
        if !settings.case_sensitive && !settings.routes.is_empty() {
            for reading in target.readings().chain(lenient_readings.iter().map(String::as_str)) {
                let folded_reading = fold_case(reading);
                if folded.is_some() || folded_reading != reading {
                    rules.add(first_match(folded.as_ref().unwrap_or(as_written), &folded_reading)?);
                }
            }
        }
        Ok(PathMatch { rules, kind })
    }
}
