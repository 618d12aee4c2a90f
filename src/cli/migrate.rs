use super::sources::SourceArgs;
use super::{Outcome, block_on, print};
use crate::approval::Migrated;
use crate::config::Sources;

#[derive(clap::Args)]
pub struct Migrate {
    #[command(flatten)]
    sources: SourceArgs,
}

impl Migrate {
    pub fn run(self) -> Outcome {
        let snapshot = Sources::from(self.sources).load_once()?.snapshot;
        let approvals = snapshot.approvals.ok_or("the policy has no `approvals`, so there is no store")?;
        let migrated = block_on(approvals.migrate())?;
        match migrated.map_err(|error| format!("cannot migrate the approval store: {error}"))? {
            Migrated { from, to } if from == to => print(format_args!("ok: the store is at version {to}")),
            Migrated { from, to } => {
                print(format_args!("ok: migrated the store from version {from} to {to}"))
            }
        }
    }
}
