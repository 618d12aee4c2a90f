use super::sources::SourceArgs;
use super::{Outcome, print};
use crate::config::{Loaded, Sources};

#[derive(clap::Args)]
pub struct Validate {
    #[command(flatten)]
    sources: SourceArgs,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Validate {
    pub fn run(self) -> Outcome {
        let Loaded { snapshot, warnings, .. } = Sources::from(self.sources).load_once()?;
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
