use super::sources::{SecretArgs, SourceArgs};
use super::{Outcome, print};
use crate::config::Loaded;

#[derive(clap::Args)]
pub struct Validate {
    #[command(flatten)]
    sources: SourceArgs,
    #[command(flatten)]
    secrets: SecretArgs,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Validate {
    pub fn run(self) -> Outcome {
        let Loaded { snapshot, warnings, .. } = self.secrets.load(self.sources)?;
        if !warnings.is_empty() {
            eprintln!("{warnings}");
            if self.strict {
                return Ok(false);
            }
        }
        let hosts = snapshot.hosts.iter().len();
        print(format_args!(
            "ok: {hosts} host{}, policy {}",
            if hosts == 1 { "" } else { "s" },
            snapshot.version.short()
        ))
    }
}
