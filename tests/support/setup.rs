//! The files, variables and flags that one `gatepost` process starts with.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use tempfile::TempDir;

use super::process::{Gatepost, Output, Process};

pub const CONFIG_FILE: &str = "gatepost.toml";
pub const SCOPES_FILE: &str = "scopes.yml";

/// A clone shares the directory, which is also the process's working directory.
#[derive(Clone)]
pub struct Setup {
    dir: Arc<TempDir>,
    env: BTreeMap<String, String>,
    flags: Vec<String>,
    kept: Vec<Arc<dyn Send + Sync>>,
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}

impl Setup {
    /// An empty environment, but for a free port and an immediate shutdown.
    pub fn new() -> Self {
        let dir = Arc::new(TempDir::new().expect("a temporary directory"));
        Self { dir, env: BTreeMap::new(), flags: Vec::new(), kept: Vec::new() }
            .env("GATEPOST_LISTEN", "127.0.0.1:0")
            .env("GATEPOST_SHUTDOWN__DELAY_SECONDS", "0")
    }

    pub fn env(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.env.insert(name.into(), value.as_ref().into());
        self
    }

    pub fn envs(self, variables: &[(&str, &str)]) -> Self {
        variables.iter().fold(self, |setup, (name, value)| setup.env(name, value))
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.env.remove(name);
        self
    }

    /// Has `resource` live for as long as a process that is started from this.
    pub fn keeping(mut self, resource: impl Send + Sync + 'static) -> Self {
        self.kept.push(Arc::new(resource));
        self
    }

    /// Flags that follow the subcommand and its arguments.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn config(self, toml: impl AsRef<str>) -> Self {
        self.file(CONFIG_FILE, toml.as_ref()).env("GATEPOST_CONFIG", CONFIG_FILE)
    }

    pub fn scopes(self, yaml: impl AsRef<[u8]>) -> Self {
        self.file(SCOPES_FILE, yaml).env("SCOPES_CONFIG_PATH", SCOPES_FILE)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Replaces a file in one step, so that a running service never reads half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        let draft = self.path(".draft");
        fs::create_dir_all(path.parent().expect("a parent")).expect("the directory is created");
        fs::write(&draft, content).expect("the file is written");
        fs::rename(draft, path).expect("the file is moved into place");
    }

    pub fn command(&self, args: &[&str]) -> Command {
        self.command_under(&[], args)
    }

    /// `wrapper` is a program and its arguments, which then becomes `gatepost`.
    pub fn command_under(&self, wrapper: &[&str], args: &[&str]) -> Command {
        let words = [wrapper, &[env!("CARGO_BIN_EXE_gatepost")], args].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).args(&self.flags).current_dir(self.dir.path()).env_clear().envs(&self.env);
        // Lets a coverage run see the child.
        command.envs(std::env::vars().filter(|(name, _)| name == "LLVM_PROFILE_FILE"));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs a command that ends by itself.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Output {
        Process::spawn(self.command(args)).wait()
    }

    /// Runs a command under a pseudo-terminal, and gives what a person would see, without colours. `line` is read
    /// by a shell.
    #[track_caller]
    pub fn run_on_terminal(&self, line: &str) -> String {
        let line = format!("'{}' {line}", env!("CARGO_BIN_EXE_gatepost"));
        let mut script = Command::new("script");
        script.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
        script.current_dir(self.dir.path()).env_clear().envs(&self.env).env("NO_COLOR", "1");
        script.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Process::spawn(script).wait().success().replace('\r', "")
    }

    /// Starts `gatepost serve`, and waits until it listens.
    #[track_caller]
    pub fn serve(&self) -> Gatepost {
        Gatepost::start(self.clone(), self.command(&["serve"]))
    }
}
