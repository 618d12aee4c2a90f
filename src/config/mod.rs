//! Policy files in, a checked snapshot out. This is the only module that knows YAML.

pub mod cases;
mod compile;
mod error;
mod file;
mod listen;
mod locate;
mod shape;
mod toolhive;
mod yaml;

use std::path::{Path, PathBuf};

pub use error::LoadError;
pub use file::{Limits, PolicyFile, Shutdown};
pub use listen::{Address, Listener, Proxy, Role};

use crate::engine::Snapshot;
use crate::load::{Files, LoadSession, ReloadCache};

/// Where a policy comes from.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Sources {
    /// A policy file, or a folder of them; can be repeated
    #[arg(long, short, value_name = "PATH", default_value = "doorward.yaml")]
    pub config: Vec<PathBuf>,
    /// A ToolHive webhook file or MCPWebhookConfig manifest, for every MCP route; can be repeated
    #[arg(long, value_name = "FILE")]
    pub webhook_config: Vec<PathBuf>,
    /// The folder in which those files' secrets are mounted, as NAME or NAME/KEY
    #[arg(long, value_name = "DIR", default_value = "/etc/doorward/secrets")]
    pub webhook_secrets: PathBuf,
    /// Addresses that take the place of the policy's.
    #[arg(skip)]
    pub addresses: Vec<(Role, Address)>,
}

pub struct Loaded {
    pub snapshot: Snapshot,
    pub listeners: Vec<Listener>,
    pub limits: Limits,
    pub shutdown: Shutdown,
}

impl Sources {
    /// Reads and checks everything, and calls nothing.
    pub fn load(&self, files: &Files, cache: &ReloadCache) -> Result<Loaded, LoadError> {
        let load = LoadSession::new(files, cache);
        let paths = self.policy_files(&load);
        let documents: Vec<_> = paths
            .iter()
            .map(|path| yaml::Document::<PolicyFile>::read(path, yaml::Nulls::Refuse, &load))
            .collect();
        let earlier = load.diagnostics.take();
        // With a file unread, the others would seem to refer to things that do not exist.
        let loaded = documents
            .iter()
            .map(Option::as_ref)
            .collect::<Option<Vec<_>>>()
            .filter(|all| !all.is_empty())
            .and_then(|all| {
                let loaded = compile::compile(&all, self, &load);
                all.iter().for_each(|document| document.restate(&mut load.diagnostics.borrow_mut()));
                loaded
            });
        let diagnostics: Vec<_> = earlier.into_iter().chain(load.diagnostics.take()).collect();
        loaded.filter(|_| diagnostics.is_empty()).ok_or_else(|| LoadError::new(diagnostics, files))
    }

    /// For commands that load once.
    pub fn load_once(&self) -> Result<Loaded, LoadError> {
        self.load(&Files::default(), &ReloadCache::default())
    }

    /// The same sources, with folders replaced by the files that are in them now.
    pub fn listed(&self) -> Self {
        let (files, cache) = (Files::default(), ReloadCache::default());
        Self { config: self.policy_files(&LoadSession::new(&files, &cache)), ..self.clone() }
    }

    fn policy_files(&self, load: &LoadSession) -> Vec<PathBuf> {
        let list = |path: &PathBuf| {
            if !path.is_dir() {
                return vec![path.clone()];
            }
            load.files.watch(path);
            let entries = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
            let mut found: Vec<PathBuf> = entries.filter(|path| is_policy_file(path)).collect();
            if found.is_empty() {
                load.context(path)
                    .error("this folder has no .yaml file", "name a policy file, or a folder of them");
            }
            found.sort();
            found
        };
        let unique: indexmap::IndexSet<PathBuf> = self.config.iter().flat_map(list).collect();
        unique.into_iter().collect()
    }
}

/// Hidden files are an editor's or Kubernetes' own, and test cases may lie beside their policy.
fn is_policy_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let stem = name.strip_suffix(".yaml").or(name.strip_suffix(".yml"));
    stem.is_some_and(|stem| !stem.starts_with('.') && stem != "cases" && !stem.ends_with(".cases"))
}
