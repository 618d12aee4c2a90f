//! The flags that say where the policy is.

use std::path::PathBuf;

use crate::config::{DEFAULT_WEBHOOK_SECRETS, Sources};

#[derive(clap::Args)]
pub struct SourceArgs {
    /// A policy file, or a folder of them; can be repeated
    #[arg(long, short, value_name = "PATH", default_value = "doorward.yaml")]
    config: Vec<PathBuf>,
    /// A ToolHive webhook file or MCPWebhookConfig manifest, for MCP routes; can be repeated
    #[arg(long, value_name = "FILE")]
    webhook_config: Vec<PathBuf>,
    /// The folder in which those files' secrets are mounted, as NAME or NAME/KEY
    #[arg(long, value_name = "DIR", default_value = DEFAULT_WEBHOOK_SECRETS)]
    webhook_secrets: PathBuf,
}

impl From<SourceArgs> for Sources {
    fn from(args: SourceArgs) -> Self {
        Self::new(args.config).webhook_config(args.webhook_config).webhook_secrets(args.webhook_secrets)
    }
}
