//! The flags that say where the policy is, and how the commands that serve nothing load it.

use std::path::PathBuf;

use crate::access::Policy;
use crate::config::{DEFAULT_WEBHOOK_SECRETS, LoadError, Loaded, Sources};
use crate::load::{Files, LoadEnv, MissingSecrets, Transcript};

#[derive(clap::Args)]
pub struct SourceArgs {
    /// A policy file, or a folder of them; can be repeated. Commands other than `serve` also take Kubernetes resources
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

#[derive(clap::Args)]
pub struct SecretArgs {
    /// Go on without the secrets' files that are not on this machine, and list them
    #[arg(long)]
    skip_missing_secrets: bool,
}

impl SecretArgs {
    /// The policy may call other services.
    pub fn load(&self, sources: impl Into<Sources>) -> Result<Loaded, LoadError> {
        self.load_in(sources.into(), &mut LoadEnv::default())
    }

    /// Every call to another service fails.
    pub fn load_offline(&self, sources: impl Into<Sources>) -> Result<Loaded, LoadError> {
        self.load_in(sources.into(), &mut LoadEnv { is_offline: true, ..LoadEnv::default() })
    }

    /// Keeps what the files say, beside what they compile to.
    pub fn load_as_written(&self, sources: impl Into<Sources>) -> Result<Policy, LoadError> {
        let mut env =
            LoadEnv { is_offline: true, transcript: Some(Transcript::default()), ..LoadEnv::default() };
        let loaded = self.load_in(sources.into(), &mut env)?;
        Ok(Policy::new(loaded.snapshot, env.transcript.unwrap_or_default().finish()))
    }

    fn load_in(&self, sources: Sources, env: &mut LoadEnv) -> Result<Loaded, LoadError> {
        env.missing_secrets = self.skip_missing_secrets.then(MissingSecrets::default);
        let loaded = sources.load(&Files::default(), env);
        for path in env.missing_secrets.take().into_iter().flat_map(MissingSecrets::into_paths) {
            eprintln!("skipped the missing secret {}", path.display());
        }
        loaded
    }
}
