use std::path::PathBuf;

use super::sources::SecretArgs;
use super::{Outcome, print, printable};
use crate::access::{Change, Effect, changes};
use crate::config::{DEFAULT_WEBHOOK_SECRETS, Sources};

#[derive(clap::Args)]
#[command(after_help = "It is cautious: a rule that was reworded may be weaker, as far as it can tell.")]
pub struct Diff {
    /// The policy in force: a file, or a folder of them
    old: PathBuf,
    /// The policy that would replace it
    new: PathBuf,
    /// Exit with 1 if anything may have become weaker
    #[arg(long)]
    fail_on_weaker: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A ToolHive webhook file of the old policy; can be repeated
    #[arg(long, value_name = "FILE")]
    old_webhook_config: Vec<PathBuf>,
    /// A ToolHive webhook file of the new policy; can be repeated
    #[arg(long, value_name = "FILE")]
    new_webhook_config: Vec<PathBuf>,
    /// The folder in which those files' secrets are mounted
    #[arg(long, value_name = "DIR", default_value = DEFAULT_WEBHOOK_SECRETS)]
    webhook_secrets: PathBuf,
    #[command(flatten)]
    secrets: SecretArgs,
}

impl Diff {
    pub fn run(self) -> Outcome {
        let load = |path: &PathBuf, hooks: &[PathBuf]| {
            let sources = Sources::new([path]).webhook_config(hooks).webhook_secrets(&self.webhook_secrets);
            self.secrets.load_as_written(sources)
        };
        let (old, new) =
            (load(&self.old, &self.old_webhook_config)?, load(&self.new, &self.new_webhook_config)?);
        let changes = changes(&old, &new)?;
        let weaker = changes.iter().filter(|change| change.effect == Effect::MayBeWeaker).count();
        if self.json {
            print(format_args!("{:#}", serde_json::json!({"may_be_weaker": weaker, "changes": changes})))?;
        } else {
            for change in &changes {
                print(lines(change).iter().map(|line| printable(line) + "\n").collect::<String>())?;
            }
            print(match changes.len() {
                0 => "no change in protection".to_owned(),
                1 => format!("1 change, {weaker} may be weaker"),
                count => format!("{count} changes, {weaker} may be weaker"),
            })?;
        }
        Ok(weaker == 0 || !self.fail_on_weaker)
    }
}

fn lines(change: &Change) -> Vec<String> {
    let mut heading = vec![
        if change.effect == Effect::MayBeWeaker { "WEAKER " } else { "changed" }.to_owned(),
        change.domain.clone().unwrap_or_else(|| "every host".into()),
    ];
    heading.extend(change.methods.as_ref().map(|methods| methods.join(",")));
    heading.extend(change.route.clone());
    heading.extend(change.entry.clone());
    heading.extend(
        change
            .old_route
            .as_ref()
            .filter(|_| change.old_route != change.route)
            .map(|old| format!("was {old}")),
    );
    let differences = change.differences.iter().map(|difference| {
        let text = difference.text.split_whitespace().collect::<Vec<_>>().join(" ");
        format!("  {} {text}", if difference.effect == Effect::MayBeWeaker { '!' } else { '·' })
    });
    let example = change.example.iter().map(|example| format!("  for example, {example}"));
    [heading.join("  ")].into_iter().chain(differences).chain(example).collect()
}
