//! What can be wrong with the settings. The codes are printed, and docs/configuration.md lists them.

use std::cell::RefCell;
use std::fmt;

use super::warning::Warning;

/// A file is missing, or is not text.
pub const UNREADABLE_FILE: &str = "config.unreadable_file";
/// A file does not parse, or repeats a key.
pub const INVALID_SYNTAX: &str = "config.invalid_syntax";
/// A key that gatepost does not have.
pub const UNKNOWN_KEY: &str = "config.unknown_key";
/// A value of the wrong form.
pub const INVALID_VALUE: &str = "config.invalid_value";
/// A setting that another one needs is not set.
pub const MISSING_VALUE: &str = "config.missing_value";
/// Two settings exclude each other.
pub const CONFLICT: &str = "config.conflict";
/// A secret is too short, or is a sample's placeholder.
pub const WEAK_SECRET: &str = "config.weak_secret";
/// Any problem with the static keys.
pub const INVALID_STATIC_KEYS: &str = "config.invalid_static_keys";
/// The scopes file has the wrong shape.
pub const INVALID_SCOPES: &str = "config.invalid_scopes";
/// The registry keeps its scopes in a database that gatepost does not read, and no file replaces it.
pub const SCOPES_FILE_REQUIRED: &str = "config.scopes_file_required";
/// A provider's URL is not https.
pub const INVALID_ISSUER_SCHEME: &str = "config.invalid_issuer_scheme";
/// An issuer has no audience.
pub const AUDIENCE_UNSET: &str = "config.oidc_jwt_audience_unset";
/// A claim template does not compile.
pub const INVALID_TEMPLATE: &str = "config.invalid_template";
/// Pre-authentication is on with no proxy secret.
pub const PUBLIC_BIND: &str = "config.trusted_headers_public_bind";
/// Pre-authentication is on with no proxy secret, and a header would pick the tenant.
pub const MULTITENANT_NO_SECRET: &str = "config.trusted_headers_multitenant_no_secret";
/// A warning, which `strict` makes an error.
pub const STRICT: &str = "config.strict";
/// An address cannot be bound.
pub const LISTEN_FAILED: &str = "config.listen_failed";
/// The directory's store cannot be opened or copied.
#[cfg(feature = "directory")]
pub const DIRECTORY_UNUSABLE: &str = "config.directory_unusable";
/// The directory's store was migrated by a later release.
#[cfg(feature = "directory")]
pub const DIRECTORY_TOO_NEW: &str = "config.directory_too_new";
/// A command cannot use the registry's database or auth server.
#[cfg(feature = "registry")]
pub const REGISTRY_UNREACHABLE: &str = "config.registry_unreachable";
/// `check --online` got no usable keys or SAML metadata.
pub const ISSUER_UNREACHABLE: &str = "config.issuer_unreachable";

/// How much of the settings a problem rules out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Impact {
    /// gatepost does not start, and a running service keeps its old settings.
    Everything,
    /// gatepost does not start. A running service takes the new settings, but keeps its old scopes.
    Scopes,
    /// The settings apply, with all static keys off.
    StaticKeys,
    /// gatepost does not start. A running service takes the new settings, but keeps its old route rules.
    Routes,
    /// gatepost does not start. A running service takes the new settings.
    StartUp,
    /// gatepost does not start. A running service takes the new settings, without the credential at fault.
    Credential,
}

/// An error in the settings, or in reaching something that they name.
#[derive(Clone, Debug)]
pub struct Problem {
    /// One of this module's constants.
    pub code: &'static str,
    /// The setting, and where it was set.
    pub location: String,
    /// The fault and its remedy. Never holds a secret.
    pub message: String,
    pub impact: Impact,
}

impl Problem {
    /// A problem with [`Impact::Everything`].
    pub fn new(code: &'static str, location: impl ToString, message: impl ToString) -> Self {
        Self {
            code,
            location: location.to_string(),
            message: message.to_string(),
            impact: Impact::Everything,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}: {}", self.code, self.location, self.message)
    }
}

impl std::error::Error for Problem {}

/// Collects problems and warnings, so that one run reports them all.
#[derive(Default)]
pub struct Diagnostics {
    problems: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Warning>>,
}

impl Diagnostics {
    /// Adds a problem that rules the settings out, unless [`with_impact`](Self::with_impact) narrows it.
    pub fn report(&self, code: &'static str, location: impl ToString, message: impl ToString) {
        self.problems.borrow_mut().push(Problem::new(code, location, message));
    }

    /// Adds a warning about `setting`, which is a dotted path or a variable.
    pub fn warn(&self, setting: &str, message: &str) {
        self.add_warning(Warning::new(setting, message));
    }

    /// Adds a warning, which stops gatepost only under `strict`.
    pub fn add_warning(&self, warning: Warning) {
        self.warnings.borrow_mut().push(warning);
    }

    /// How many problems there are so far.
    pub fn problem_count(&self) -> usize {
        self.problems.borrow().len()
    }

    /// Whether any problem so far has this `impact`.
    pub fn has_impact(&self, impact: Impact) -> bool {
        self.problems.borrow().iter().any(|problem| problem.impact == impact)
    }

    /// Runs `read`, and gives each problem that it reports this `impact`. `None` if it reports any.
    pub fn with_impact<T>(&self, impact: Impact, read: impl FnOnce() -> T) -> Option<T> {
        let earlier_count = self.problem_count();
        let value = read();
        if self.problem_count() == earlier_count {
            return Some(value);
        }
        for problem in self.problems.borrow_mut().iter_mut().skip(earlier_count) {
            problem.impact = impact;
            if impact == Impact::StaticKeys {
                problem.code = INVALID_STATIC_KEYS;
            }
        }
        None
    }

    /// Removes and gives the problems, in the order of their reports.
    pub fn take_problems(&self) -> Vec<Problem> {
        self.problems.take()
    }

    /// Removes and gives the warnings.
    pub fn take_warnings(&self) -> Vec<Warning> {
        self.warnings.take()
    }
}
