//! What one loading of the settings found, and what `strict` and `accept_warnings` make of it.
//!
//! Under `strict`, a warning stops `serve` from starting, and fails `check`. It never stops a reload as a whole,
//! because the same edit may withdraw a key, a secret or an issuer, which the old settings would go on accepting.
//! Such a reload is reported as failed, and holds back only the route rules, if the warning is about them
//! and is new. One that the rules in force have too is not new, even if its rule has moved and so changed its id.

use super::reader::problem::{self, Impact, Problem};
use super::reader::section::Section;
use super::reader::warning::Warning;
use super::{EffectiveSetting, PolicySettings, Route, WatchedFiles};

/// The kind of warning for a rule that an earlier `deny` hides. It holds back no reload, since a `deny` that is put
/// first in an emergency must apply.
pub(super) const SHADOWED_BY_DENY: &str = "shadowed-by-deny";

/// What one loading of the settings found.
pub struct Report {
    /// The errors.
    pub problems: Vec<Problem>,
    /// What is allowed but suspect, and is not in `accept_warnings`.
    pub warnings: Vec<Warning>,
    /// What the settings say about warnings.
    pub warning_rules: WarningRules,
    /// Each setting in force, in the order in which they were read.
    pub effective_settings: Vec<EffectiveSetting>,
    /// The files that were read, so that a change to one can cause a reload.
    pub watched: WatchedFiles,
}

/// The settings about warnings.
pub struct WarningRules {
    /// `strict`: a warning is an error.
    pub strict: bool,
    /// `accept_warnings`: the ids of the warnings about deliberate choices.
    accepted: Vec<String>,
}

/// A warning about a route rule, apart from the rule's position.
#[derive(Clone, Eq, Hash, PartialEq)]
pub struct RuleWarning {
    rule: Route,
    /// What follows the position in the warning's id, such as `.path:prefix`.
    kind: String,
}

impl RuleWarning {
    /// `None` unless `warning` is about one of `routes`.
    pub(super) fn of(warning: &Warning, routes: &[Route]) -> Option<Self> {
        let (number, kind) = warning.id.strip_prefix("routes[")?.split_once(']')?;
        let index = number.parse::<usize>().ok()?.checked_sub(1)?;
        Some(Self { rule: routes.get(index)?.clone(), kind: kind.to_owned() })
    }
}

impl WarningRules {
    pub(super) fn read(root: &Section) -> Self {
        Self { strict: root.boolean("strict"), accepted: root.texts("accept_warnings") }
    }
}

impl Report {
    /// Adds those of `warnings` that are not accepted.
    pub fn add_warnings(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        let accepted = &self.warning_rules.accepted;
        self.warnings.extend(warnings.into_iter().filter(|warning| !accepted.contains(&warning.id)));
    }

    /// Under `strict`, turns each warning into a problem.
    pub fn apply_strict(&mut self) {
        self.turn_warnings_into_problems(|warning| warning.is_about("routes"));
    }

    /// Like [`apply_strict`](Self::apply_strict), but only a warning that `old` lacks holds back the rules of `new`.
    pub fn apply_strict_to_reload(&mut self, new: &PolicySettings, old: &PolicySettings) {
        self.turn_warnings_into_problems(|warning| match RuleWarning::of(warning, &new.routes) {
            Some(found) if found.kind.ends_with(SHADOWED_BY_DENY) => false,
            Some(found) => !old.rule_warnings.contains(&found),
            None => warning.is_about("routes"),
        });
    }

    fn turn_warnings_into_problems(&mut self, holds_back_rules: impl Fn(&Warning) -> bool) {
        if !self.warning_rules.strict {
            return;
        }
        for warning in self.warnings.drain(..) {
            let impact = if holds_back_rules(&warning) { Impact::Routes } else { Impact::StartUp };
            let message = format!("{} [{}]", warning.message, warning.id);
            self.problems
                .push(Problem { impact, ..Problem::new(problem::STRICT, warning.location, message) });
        }
    }

    /// Whether there is a warning, even one that `strict` has made a problem.
    pub fn has_warnings(&self) -> bool {
        !self.warnings.is_empty() || self.problems.iter().any(|found| found.code == problem::STRICT)
    }
}
