//! Where settings come from, and what one reading of them gave.

use std::path::PathBuf;
use std::sync::Arc;

use super::compat::{self, VariableMapper};
use super::reader::files::{Files, Overlay};
use super::reader::layers::{Layer, Layers};
use super::reader::problem::{self, Diagnostics};

use super::primaries::{self, Primary};
use super::registry::RegistryMode;
use super::report::{Report, RuleWarning, WarningRules};
use super::{Address, Environment, Impact, Problem, Settings, WatchedFiles, reader};
use crate::model::scopes::Scopes;

/// The places that settings are read from. The service keeps them, so that a reload can read them again.
#[derive(Default)]
pub struct Sources {
    /// `--config`. Without it, `GATEPOST_CONFIG` names the settings file.
    pub file: Option<PathBuf>,
    /// `--env-file`. Without it, `GATEPOST_ENV_FILE` names the env file.
    pub env_file: Option<PathBuf>,
    /// The variables, without those of the env file.
    pub environment: Environment,
    /// The flags that set a setting.
    pub flags: Vec<Flag>,
    /// Texts that are read in place of files.
    pub overlay: Overlay,
}

/// A flag on the command line that sets one setting.
pub struct Flag {
    /// As it is typed, such as `--listen`.
    pub name: &'static str,
    /// The setting's dotted path.
    pub key: &'static str,
    pub value: String,
}

/// The result of [`Sources::load`]. The settings may be invalid, so they are private until `into_settings`
/// has looked at the problems.
pub struct Loaded {
    settings: Settings,
    /// The env file and the settings file.
    layer_files: Vec<PathBuf>,
    pub report: Report,
}

impl Flag {
    /// `--strict`, which `check` and `serve` have.
    pub fn strict() -> Self {
        Self { name: "--strict", key: "strict", value: "true".to_owned() }
    }
}

impl Loaded {
    /// `token_header`, even if other settings are invalid.
    #[cfg(feature = "directory")]
    pub fn token_header(&self) -> Option<http::HeaderName> {
        self.settings.credentials.token_header.clone()
    }

    /// `listen`, even if other settings are invalid.
    pub fn listen_address(self) -> Address {
        self.settings.process.listen
    }

    /// Adds a problem if the settings file or the env file is blank, and was not when `applied` was read.
    ///
    /// A shell's `>` empties a file before the new text comes. Applying the empty file would drop every rule,
    /// including those that deny.
    fn reject_files_emptied_since(mut self, applied: &WatchedFiles) -> Self {
        let message = "is empty now; if that is meant, put a comment in it";
        for path in self.report.watched.emptied_since(applied) {
            if self.layer_files.contains(path) {
                self.report.problems.push(Problem::new(problem::INVALID_VALUE, path.display(), message));
            }
        }
        self
    }

    /// The settings, unless a problem rules them out, and the report. `old_scopes` are those of the running
    /// service, if there is one. They replace a bad scopes file.
    pub fn into_settings(self, old_scopes: Option<&Arc<Scopes>>) -> (Option<Settings>, Report) {
        let Self { settings, report, .. } = self;
        let has_impact = |impact| report.problems.iter().any(|problem| problem.impact == impact);
        let is_starting = old_scopes.is_none();
        let settings = if has_impact(Impact::Everything) || (is_starting && has_impact(Impact::Credential)) {
            None
        } else if has_impact(Impact::Scopes) {
            old_scopes.map(|scopes| Settings { scopes: scopes.clone(), ..settings })
        } else {
            Some(settings)
        };
        (settings, report)
    }
}

impl Sources {
    /// Reads every source and validates the result. It never fails: what is wrong goes into the report.
    pub fn load(&self) -> Loaded {
        self.load_keeping(&[])
    }

    /// Like [`load`](Self::load), for a service that runs with `old`, which was read from `applied`. Also gives
    /// each `primary` that is kept at its old value in place of its default.
    pub fn reload(&self, old: &Settings, applied: &WatchedFiles) -> (Loaded, Vec<Primary>) {
        let mut loaded = self.load().reject_files_emptied_since(applied);
        let changed = primaries::changed_defaults(&loaded.settings, old);
        if primaries::only_adds_provider(&loaded.settings, &loaded.report.problems, old) {
            loaded.report.problems.extend(changed.iter().map(Primary::refusal));
            return (loaded, Vec::new());
        }
        let kept = primaries::values_to_keep(changed, &loaded.settings);
        if kept.is_empty() {
            return (loaded, kept);
        }
        let mut again = self.load_keeping(&kept).reject_files_emptied_since(applied);
        // A write between the two loads must count as a change.
        again.report.watched = loaded.report.watched;
        (again, kept)
    }

    fn load_keeping(&self, kept: &[Primary]) -> Loaded {
        let files = Files::new(&self.overlay);
        let diagnostics = Diagnostics::default();
        let environment = self.environment_with_env_file(&files, &diagnostics);
        let mode = self.detect_registry_mode(&environment, &diagnostics);
        let mut layers = self.stack_layers(&environment, mode, &files, &diagnostics);
        for primary in kept {
            let value = if primary.value { "true" } else { "false" };
            layers.set("the running service", Layer::Flag, primary.key.split('.'), value.into());
        }
        self.warn_of_blank_sources(&environment, &files, &diagnostics);
        let layer_files = files.watched().into_paths();
        let ((warning_rules, mut settings), effective_settings) =
            reader::read(&layers, &files, &diagnostics, |root| {
                (WarningRules::read(root), Settings::read(root, &environment, mode))
            });
        let mut report = Report {
            problems: diagnostics.take_problems(),
            warnings: Vec::new(),
            warning_rules,
            effective_settings,
            watched: files.watched(),
        };
        let warnings = diagnostics.take_warnings();
        let policy = &mut settings.policy;
        policy.rule_warnings =
            warnings.iter().filter_map(|found| RuleWarning::of(found, &policy.routes)).collect();
        report.add_warnings(warnings);
        Loaded { settings, layer_files, report }
    }

    /// The bearer for `gatepost admin`: `GATEPOST_ADMIN_TOKEN`, or else the file in `GATEPOST_ADMIN_TOKEN_FILE`.
    #[cfg(feature = "directory")]
    pub fn admin_token(&self) -> Result<Option<String>, String> {
        let files = Files::new(&self.overlay);
        let diagnostics = Diagnostics::default();
        let environment = self.environment_with_env_file(&files, &diagnostics);
        let from_file = match environment.get("GATEPOST_ADMIN_TOKEN_FILE", &diagnostics) {
            Some(path) => Some(files.read(path.as_ref())?.trim().to_owned()),
            None => None,
        };
        Ok(environment.get("GATEPOST_ADMIN_TOKEN", &diagnostics).or(from_file))
    }

    /// Warns if the settings file or the env file is empty, or if the variable that should name it is.
    /// `files` must have read those two and no others.
    fn warn_of_blank_sources(&self, environment: &Environment, files: &Files, diagnostics: &Diagnostics) {
        for (variable, flag) in [("GATEPOST_CONFIG", &self.file), ("GATEPOST_ENV_FILE", &self.env_file)] {
            if flag.is_none() && environment.is_blank(variable) {
                diagnostics.warn(variable, "is blank, so no file is read; name the file, or unset it");
            }
        }
        for path in files.watched().blank_paths() {
            let message = "is empty, so none of its rules apply; if that is meant, put a comment in it";
            diagnostics.warn(&path.display().to_string(), message);
        }
    }

    fn environment_with_env_file(&self, files: &Files, diagnostics: &Diagnostics) -> Environment {
        let mut environment = self.environment.clone();
        let from_variable = || self.environment.get("GATEPOST_ENV_FILE", diagnostics).map(PathBuf::from);
        if let Some(path) = self.env_file.clone().or_else(from_variable) {
            match files.read(&path).map(|text| environment.add_file(&text)) {
                Ok(Ok(())) => {}
                Ok(Err(why)) => diagnostics.report(problem::INVALID_SYNTAX, path.display(), why),
                Err(why) => diagnostics.report(problem::UNREADABLE_FILE, "the env file", why),
            }
        }
        environment
    }

    /// Which of the registry's variables are read depends on the settings, so the layers are stacked once without
    /// those variables. The problems of that pass are dropped, as the real pass finds them again.
    fn detect_registry_mode(&self, environment: &Environment, diagnostics: &Diagnostics) -> RegistryMode {
        let files = Files::new(&self.overlay);
        let layers = self.stack_layers(environment, RegistryMode::default(), &files, &Diagnostics::default());
        RegistryMode::detect(&layers.merged(), environment, diagnostics)
    }

    /// Adds the sources in the order of [`Layer`], so that each wins over those before it.
    fn stack_layers(
        &self,
        environment: &Environment,
        mode: RegistryMode,
        files: &Files,
        diagnostics: &Diagnostics,
    ) -> Layers {
        let mut layers = Layers::default();
        let from_variable = || environment.get("GATEPOST_CONFIG", diagnostics).map(PathBuf::from);
        if let Some(path) = self.file.clone().or_else(from_variable) {
            layers.add_file(&path, files, diagnostics);
        }
        let mut mapper = VariableMapper { layers: &mut layers, environment, diagnostics };
        compat::apply(&mut mapper);
        mode.apply_variables(&mut mapper);
        layers.add_variables(environment, diagnostics);
        for flag in &self.flags {
            layers.set(flag.name, Layer::Flag, flag.key.split('.'), flag.value.as_str().into());
        }
        layers
    }
}
