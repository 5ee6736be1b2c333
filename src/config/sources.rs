//! Where settings come from, and what one reading of them gave.

use std::path::PathBuf;
use std::sync::Arc;

use super::compat::aliases::Aliases;
use super::reader::files::{Files, Overlay};
use super::reader::layers::{Layer, Layers};
use super::reader::problem::{self, Diagnostics};
use super::reader::section::{Reader, Section};
use super::registry::Mode;
use super::{Address, EffectiveSetting, Environment, Impact, Problem, Settings, WatchedFiles};
use crate::model::scopes::Scopes;

/// Kept, so that a reload can read them again.
#[derive(Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub env_file: Option<PathBuf>,
    pub environment: Environment,
    /// The flag, its key and its value.
    pub flags: Vec<(&'static str, &'static str, String)>,
    pub overlay: Overlay,
}

pub struct Loaded {
    settings: Settings,
    /// The env file and the settings file.
    layer_files: Vec<PathBuf>,
    pub report: Report,
}

pub struct Report {
    pub problems: Vec<Problem>,
    pub warnings: Vec<String>,
    pub shown: Vec<EffectiveSetting>,
    pub watched: WatchedFiles,
}

impl Loaded {
    #[cfg(feature = "directory")]
    pub fn token_header(&self) -> Option<http::HeaderName> {
        self.settings.credentials.token_header.clone()
    }

    /// Whatever else is wrong.
    pub fn listen(self) -> Address {
        self.settings.process.listen
    }

    /// `>` empties a file before its new text comes. Applying that would drop every rule, those that deny too.
    pub fn reject_files_emptied_since(mut self, applied: &WatchedFiles) -> Self {
        let (report, message) = (&mut self.report, "is empty now; if that is meant, put a comment in it");
        for path in report.watched.emptied_since(applied).filter(|path| self.layer_files.contains(path)) {
            report.problems.push(Problem::new(problem::INVALID_VALUE, path.display(), message));
        }
        self
    }

    /// The settings, unless a problem rules them out. `old_scopes` stand in for a bad scopes file.
    pub fn into_settings(self, old_scopes: Option<&Arc<Scopes>>) -> (Option<Settings>, Report) {
        let Self { settings, report, .. } = self;
        let reaches = |reach| report.problems.iter().any(|problem| problem.impact == reach);
        let settings = match old_scopes {
            _ if reaches(Impact::Everything) => None,
            _ if !reaches(Impact::Scopes) => Some(settings),
            old_scopes => old_scopes.map(|scopes| Settings { scopes: scopes.clone(), ..settings }),
        };
        (settings, report)
    }
}

impl Sources {
    pub fn load(&self) -> Loaded {
        let (files, diagnostics) = (Files::new(&self.overlay), Diagnostics::default());
        let environment = self.variables(&files, &diagnostics);
        // Which variables are read depends on the settings, so a first reading only finds that out.
        let first_reading =
            self.layers(&environment, Mode::default(), &Files::new(&self.overlay), &Diagnostics::default());
        let mode = Mode::of(&first_reading.merged(), &environment, &diagnostics);
        let layers = self.layers(&environment, mode, &files, &diagnostics);
        let layer_files = files.watched().paths();
        let reader =
            Reader { layers: &layers, files: &files, diagnostics: &diagnostics, shown: Default::default() };
        let settings =
            Settings::read(&Section::new(&reader, String::new(), layers.merged()), &environment, mode);
        let report = Report {
            problems: diagnostics.problems.take(),
            warnings: diagnostics.warnings.take(),
            shown: reader.shown.take(),
            watched: files.watched(),
        };
        Loaded { settings, layer_files, report }
    }

    #[cfg(feature = "directory")]
    pub fn admin_token(&self) -> Result<Option<String>, String> {
        let (files, diagnostics) = (Files::new(&self.overlay), Diagnostics::default());
        let environment = self.variables(&files, &diagnostics);
        let file = environment
            .get("GATEPOST_ADMIN_TOKEN_FILE", &diagnostics)
            .map(|path| files.read(path.as_ref()))
            .transpose()?;
        Ok(environment.get("GATEPOST_ADMIN_TOKEN", &diagnostics).or(file.map(|text| text.trim().to_owned())))
    }

    fn variables(&self, files: &Files, diagnostics: &Diagnostics) -> Environment {
        let mut environment = self.environment.clone();
        let named = || self.environment.get("GATEPOST_ENV_FILE", diagnostics).map(PathBuf::from);
        if let Some(path) = self.env_file.clone().or_else(named) {
            match files.read(&path).map(|text| environment.add_file(&text)) {
                Ok(Ok(())) => {}
                Ok(Err(why)) => diagnostics.report(problem::INVALID_SYNTAX, path.display(), why),
                Err(why) => diagnostics.report(problem::UNREADABLE_FILE, "the env file", why),
            }
        }
        environment
    }

    fn layers(
        &self,
        environment: &Environment,
        mode: Mode,
        files: &Files,
        diagnostics: &Diagnostics,
    ) -> Layers {
        let mut layers = Layers::default();
        let named = || environment.get("GATEPOST_CONFIG", diagnostics).map(PathBuf::from);
        if let Some(path) = self.file.clone().or_else(named) {
            layers.add_file(&path, files, diagnostics);
        }
        let mut aliases = Aliases { layers: &mut layers, environment, diagnostics };
        aliases.apply();
        mode.apply_variables(&mut aliases);
        layers.add_variables(environment, diagnostics);
        for (flag, key, value) in &self.flags {
            layers.set(flag, Layer::Flag, key.split('.'), value.as_str().into());
        }
        layers
    }
}
