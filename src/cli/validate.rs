use super::sources::SourceArgs;
use super::{Outcome, print};
use crate::config::Sources;

#[derive(clap::Args)]
pub struct Validate {
    #[command(flatten)]
    sources: SourceArgs,
}

impl Validate {
    pub fn run(self) -> Outcome {
        let snapshot = Sources::from(self.sources).load_once()?.snapshot;
        let hosts = snapshot.hosts.iter().len();
        print(format_args!(
            "ok: {hosts} host{}, policy {}",
            if hosts == 1 { "" } else { "s" },
            snapshot.version.short()
        ))
    }
}
