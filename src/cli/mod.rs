//! The command line, one file for each subcommand.

mod approvals;
mod diff;
mod expectation;
mod explain;
mod explanation;
mod health;
mod hint;
mod init;
mod key;
mod migrate;
mod routes;
mod sample;
mod schema;
mod serve;
mod sources;
mod test;
mod token;
mod validate;
mod values;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Answer a gateway's checks
    Serve(serve::Serve),
    /// List a policy's mistakes and warnings, without calling anything
    Validate(validate::Validate),
    /// Write a working policy and a development key
    Init(init::Init),
    /// Print a token signed with the development key
    Token(token::Token),
    /// Run one request through the policy, and show each step
    Explain(explain::Explain),
    /// Run a table of requests against their expected outcomes
    Test(test::Test),
    /// Show who may call each route, and on what terms
    Routes(routes::Routes),
    /// List the requests whose protection differs between two policies
    Diff(diff::Diff),
    /// List and decide requests that await approval
    Approvals(approvals::Approvals),
    /// Make or upgrade the approval store's tables
    Migrate(migrate::Migrate),
    /// Make or import API keys, and make signing keys
    #[command(subcommand)]
    Key(key::Key),
    /// Print the JSON Schema of the policy file
    Schema(schema::Schema),
    /// Ask a running server's gRPC health service, for container probes
    Health(health::Health),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// `Ok(false)` is a failure that the command has already explained.
type Outcome = Result<bool, Box<dyn std::error::Error>>;

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(command) => command.run(),
        Command::Validate(command) => command.run(),
        Command::Init(command) => command.run(),
        Command::Token(command) => command.run(),
        Command::Explain(command) => command.run(),
        Command::Test(command) => command.run(),
        Command::Routes(command) => command.run(),
        Command::Diff(command) => command.run(),
        Command::Approvals(command) => command.run(),
        Command::Migrate(command) => command.run(),
        Command::Key(command) => command.run(),
        Command::Health(command) => command.run(),
        Command::Schema(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    };
    if let Err(error) = &outcome {
        eprintln!("{error}");
    }
    if outcome.unwrap_or(false) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Unlike `println!`, it takes a closed pipe calmly.
fn print(text: impl std::fmt::Display) -> Outcome {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(true),
    }
}

/// Others' text, with whatever could steer a terminal or reorder its line spelt out.
fn printable(text: &str) -> String {
    let is_unsafe = |character: char| {
        character.is_control() || matches!(character, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(
            |character| {
                if is_unsafe(character) { character.escape_default().to_string() } else { character.into() }
            },
        )
        .collect()
}

fn block_on<T>(work: impl Future<Output = T>) -> std::io::Result<T> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work))
}

/// Reads `NAME=VALUE`. A value that is JSON is taken as such, and any other as text.
fn parse_claim(text: &str) -> Result<(String, serde_json::Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.parse().unwrap_or_else(|_| value.into())))
}

fn parse_header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once(':')
        .map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned()))
        .ok_or("write 'NAME: VALUE'")
}
