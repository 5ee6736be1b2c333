//! The command line. Each subcommand has a module, with its arguments and a `run` method.
//!
//! clap prints the doc comments of arguments and subcommands as `--help`.

#[cfg(feature = "directory")]
mod admin;
mod audit;
mod check;
mod dev;
mod explain;
mod health;
mod keygen;
mod log_files;
mod output;
mod serve;
#[cfg(feature = "registry")]
mod shadow;
#[cfg(feature = "directory")]
mod store;
mod table;
mod token;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::{Environment, Flag, Report, Settings, Sources};

/// An error that ends a command with exit code 1. [`run`] prints it.
type CommandError = Box<dyn std::error::Error>;

/// A forward-auth sidecar: tells a reverse proxy who the caller is, and whether the request may pass.
#[derive(Parser)]
#[command(name = "gatepost", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    settings: SettingFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Run the service
    Serve(serve::Serve),
    /// Validate the settings, and show what is switched on, with secrets masked
    Check(check::Check),
    /// Run one check, and show why it passes or fails
    Explain(explain::Explain),
    /// Print a fresh key, or an entry for REGISTRY_API_KEYS
    Keygen(keygen::Keygen),
    /// Mint a self-signed JWT or a session cookie from SECRET_KEY
    Token(token::Token),
    /// Probe the local service
    Health(health::Health),
    /// Read the audit log
    #[command(subcommand)]
    Audit(audit::Audit),
    /// Call the management routes of a running service
    #[cfg(feature = "directory")]
    Admin(admin::Admin),
    /// Work on the directory's store itself
    #[cfg(feature = "directory")]
    #[command(subcommand)]
    Store(store::Store),
    /// Work with the log of shadow mode
    #[cfg(feature = "registry")]
    #[command(subcommand)]
    Shadow(shadow::Shadow),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

// The flags that every subcommand takes. A doc comment here would replace the text of `gatepost --help`.
#[derive(Args)]
#[command(next_help_heading = "Settings")]
struct SettingFlags {
    /// A TOML or YAML settings file [variable: GATEPOST_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A Compose-style file of variables [variable: GATEPOST_ENV_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    env_file: Option<PathBuf>,
    /// Where checks are served: 127.0.0.1:8888, or unix:/path
    #[arg(long, global = true, value_name = "ADDRESS")]
    listen: Option<String>,
    /// Where Envoy's gRPC service is served
    #[arg(long, global = true, value_name = "ADDRESS")]
    grpc_listen: Option<String>,
    /// Where /metrics is served
    #[arg(long, global = true, value_name = "ADDRESS")]
    metrics_listen: Option<String>,
    /// The registry's scopes.yml
    #[arg(long, global = true, value_name = "FILE")]
    scopes_file: Option<String>,
    /// Believe pre-authenticated headers that come with no proxy secret
    #[arg(long, global = true)]
    allow_public_bind: bool,
}

impl SettingFlags {
    fn into_sources(self) -> Sources {
        let flag = |name, key, value: Option<String>| Some(Flag { name, key, value: value? });
        let allow_public_bind = self.allow_public_bind.then(|| "true".to_owned());
        let flags = [
            flag("--listen", "listen", self.listen),
            flag("--grpc-listen", "grpc_listen", self.grpc_listen),
            flag("--metrics-listen", "metrics_listen", self.metrics_listen),
            flag("--scopes-file", "scopes_file", self.scopes_file),
            flag("--allow-public-bind", "pre_authenticated.allow_public_bind", allow_public_bind),
        ];
        Sources {
            file: self.config,
            env_file: self.env_file,
            environment: Environment::of_process(),
            flags: flags.into_iter().flatten().collect(),
            ..Sources::default()
        }
    }
}

/// Runs the `gatepost` command with the process's arguments.
pub fn run() -> ExitCode {
    let Cli { command, settings } = Cli::parse();
    let sources = settings.into_sources();
    let result = match command {
        Command::Serve(serve) => serve.run(sources),
        Command::Check(check) => check.run(sources),
        Command::Explain(explain) => explain.run(&sources),
        Command::Keygen(keygen) => keygen.run(),
        Command::Token(token) => token.run(&sources),
        Command::Health(health) => health.run(&sources),
        Command::Audit(audit) => audit.run(),
        #[cfg(feature = "directory")]
        Command::Admin(admin) => admin.run(&sources),
        #[cfg(feature = "directory")]
        Command::Store(store) => store.run(&sources),
        #[cfg(feature = "registry")]
        Command::Shadow(shadow) => shadow.run(),
        Command::Completions { shell } => print_completions(shell),
    };
    result.unwrap_or_else(|error| {
        output::error(error);
        ExitCode::FAILURE
    })
}

fn print_completions(shell: clap_complete::Shell) -> Result<ExitCode, CommandError> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "gatepost", &mut script);
    output::print(String::from_utf8_lossy(&script).trim_end())
}

/// The settings, unless a problem rules them out, in which case this prints the problems.
fn load_settings(sources: &Sources) -> Result<(Settings, Report), CommandError> {
    match sources.load().into_settings(None) {
        (Some(settings), report) => Ok((settings, report)),
        (None, report) => {
            output::diagnostics(&report);
            Err("the settings are not valid".into())
        }
    }
}

/// Runs `future` on a runtime of its own, for the commands that are otherwise synchronous.
fn block_on<T>(future: impl Future<Output = T>) -> std::io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let output = runtime.block_on(future);
    // A name look-up that hangs must not hold up the exit.
    runtime.shutdown_background();
    Ok(output)
}
