//! What can be wrong with the settings.

use std::cell::RefCell;
use std::fmt;

pub const UNREADABLE_FILE: &str = "config.unreadable_file";
pub const INVALID_SYNTAX: &str = "config.invalid_syntax";
pub const UNKNOWN_KEY: &str = "config.unknown_key";
pub const INVALID_VALUE: &str = "config.invalid_value";
pub const MISSING_VALUE: &str = "config.missing_value";
pub const CONFLICT: &str = "config.conflict";
pub const WEAK_SECRET: &str = "config.weak_secret";
pub const INVALID_STATIC_KEYS: &str = "config.invalid_static_keys";
pub const INVALID_SCOPES: &str = "config.invalid_scopes";
pub const SCOPES_FILE_REQUIRED: &str = "config.scopes_file_required";
pub const INVALID_ISSUER_SCHEME: &str = "config.invalid_issuer_scheme";
pub const AUDIENCE_UNSET: &str = "config.oidc_jwt_audience_unset";
pub const INVALID_TEMPLATE: &str = "config.invalid_template";
pub const PUBLIC_BIND: &str = "config.trusted_headers_public_bind";
pub const MULTITENANT_NO_SECRET: &str = "config.trusted_headers_multitenant_no_secret";
pub const LISTEN_FAILED: &str = "config.listen_failed";
#[cfg(feature = "directory")]
pub const DIRECTORY_UNUSABLE: &str = "config.directory_unusable";
#[cfg(feature = "directory")]
pub const DIRECTORY_TOO_NEW: &str = "config.directory_too_new";
#[cfg(feature = "registry")]
pub const REGISTRY_UNREACHABLE: &str = "config.registry_unreachable";
pub const ISSUER_UNREACHABLE: &str = "config.issuer_unreachable";

/// What a problem takes down with it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Impact {
    Everything,
    /// A running service keeps its old scopes.
    Scopes,
    /// All static keys are off.
    StaticKeys,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub code: &'static str,
    /// The setting, and where it was set.
    pub place: String,
    /// The fault and its remedy. Never holds a secret.
    pub message: String,
    pub impact: Impact,
}

impl Problem {
    pub fn new(code: &'static str, place: impl ToString, message: impl ToString) -> Self {
        Self { code, place: place.to_string(), message: message.to_string(), impact: Impact::Everything }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}: {}", self.code, self.place, self.message)
    }
}

impl std::error::Error for Problem {}

/// Collects everything, so that one run reports every problem.
#[derive(Default)]
pub struct Diagnostics {
    pub(in crate::config) problems: RefCell<Vec<Problem>>,
    pub(in crate::config) warnings: RefCell<Vec<String>>,
}

impl Diagnostics {
    pub fn add(&self, problem: Problem) {
        self.problems.borrow_mut().push(problem);
    }

    pub fn report(&self, code: &'static str, place: impl ToString, message: impl ToString) {
        self.add(Problem::new(code, place, message));
    }

    pub fn any_reaches(&self, reach: Impact) -> bool {
        self.problems.borrow().iter().any(|problem| problem.impact == reach)
    }

    pub fn warn(&self, place: &str, message: &str) {
        self.warnings.borrow_mut().push(format!("{place}: {message}"));
    }

    /// Runs `read`, and gives the problems that it finds this `reach`. `None` if it finds any.
    pub fn confined<T>(&self, reach: Impact, read: impl FnOnce() -> T) -> Option<T> {
        let before = self.problems.borrow().len();
        let value = read();
        let mut problems = self.problems.borrow_mut();
        for problem in problems.iter_mut().skip(before) {
            problem.impact = reach;
            if reach == Impact::StaticKeys {
                problem.code = INVALID_STATIC_KEYS;
            }
        }
        (problems.len() == before).then_some(value)
    }
}

/// The known name that `unknown` is most likely a slip for.
pub fn nearest<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const ALIKE: f64 = 0.7;
    let likeness = |name| strsim::jaro_winkler(&unknown.to_lowercase(), name);
    known
        .into_iter()
        .filter(|name| likeness(name) > ALIKE)
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))
}
