//! Policy files in, a checked snapshot out. This is the only module that knows YAML.

mod anchors;
pub mod cases;
mod compile;
mod data;
mod definitions;
mod error;
mod file;
mod listen;
mod locate;
pub mod resources;
mod shape;
mod toolhive;
mod yaml;

use std::path::{Path, PathBuf};

pub use error::{LoadError, Warnings};
pub use file::{Limits, PolicyFile, Shutdown};
pub use listen::{Address, Listener, Proxy, Role};

use crate::engine::{Engine, Snapshot};
use crate::load::{Files, LoadEnv, LoadSession};

pub const DEFAULT_WEBHOOK_SECRETS: &str = "/etc/doorward/secrets";

/// Where a policy comes from.
#[derive(Clone, Debug)]
pub struct Sources {
    pub(crate) config: Vec<PathBuf>,
    pub(crate) webhook_config: Vec<PathBuf>,
    pub(crate) webhook_secrets: PathBuf,
    /// Addresses that take the place of the policy's.
    pub(crate) addresses: Vec<(Role, Address)>,
}

pub struct Loaded {
    pub snapshot: Snapshot,
    pub listeners: Vec<Listener>,
    pub limits: Limits,
    pub shutdown: Shutdown,
    pub warnings: Warnings,
    /// Present if the policy has `kubernetes`, and no resources came as files.
    pub platform: Option<resources::Platform>,
}

impl Loaded {
    pub fn into_engine(self) -> Engine {
        Engine::new(self.snapshot, self.limits.checks, self.limits.body_bytes)
    }
}

impl Sources {
    /// Policy files, or folders of them, as `--config` takes them.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            config: paths.into_iter().map(Into::into).collect(),
            webhook_config: Vec::new(),
            webhook_secrets: DEFAULT_WEBHOOK_SECRETS.into(),
            addresses: Vec::new(),
        }
    }

    /// ToolHive webhook files, as `--webhook-config` takes them.
    pub fn webhook_config(mut self, files: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.webhook_config = files.into_iter().map(Into::into).collect();
        self
    }

    /// The folder of those files' secrets, as `--webhook-secrets` takes it.
    pub fn webhook_secrets(mut self, folder: impl Into<PathBuf>) -> Self {
        self.webhook_secrets = folder.into();
        self
    }

    /// Reads and checks everything, and calls nothing.
    pub(crate) fn load(&self, files: &Files, env: &LoadEnv) -> Result<Loaded, LoadError> {
        let load = LoadSession::new(files, env);
        let (manifests, paths) = resources::Manifests::take_from(self.policy_files(&load), &load);
        if let Some(file) = manifests.files.first().filter(|_| env.is_serving) {
            load.context(file).error(
                "a server takes resources from its cluster, and not from files",
                "apply this file with kubectl, and list its namespace under `kubernetes.namespaces`",
            );
        }
        if self.config.is_empty() {
            load.context(Path::new("sources"))
                .error("no policy file is named", "name a file, or a folder of them");
        }
        let mut documents: Vec<_> = paths
            .iter()
            .map(|path| yaml::Document::<PolicyFile>::read(path, yaml::Nulls::Refuse, &load))
            .collect();
        if documents.is_empty() && !manifests.files.is_empty() {
            documents.push(manifests.assumed_platform(&load));
        }
        let earlier = load.diagnostics.take();
        // With a file unread, the others would seem to refer to things that do not exist.
        let mut loaded = None;
        if let Some(documents) = documents.iter().map(Option::as_ref).collect::<Option<Vec<_>>>()
            && !documents.is_empty()
        {
            loaded = compile::compile(&documents, self, &load);
            for document in documents {
                document.restate(&mut load.diagnostics.borrow_mut());
            }
        }
        // A mistake of the platform's would show again in each resource that uses that part.
        let is_sound = earlier.is_empty() && load.diagnostics.borrow().is_empty();
        let loaded = loaded.filter(|_| is_sound).and_then(|loaded| manifests.join(loaded, &load));
        let diagnostics: Vec<_> = earlier.into_iter().chain(load.diagnostics.take()).collect();
        loaded.filter(|_| diagnostics.is_empty()).ok_or_else(|| LoadError::new(diagnostics, files))
    }

    /// For commands that load once.
    pub(crate) fn load_once(&self) -> Result<Loaded, LoadError> {
        self.load(&Files::default(), &LoadEnv::default())
    }

    /// The same sources, with folders replaced by the files that are in them now.
    pub(crate) fn listed(&self) -> Self {
        let (files, env) = (Files::default(), LoadEnv::default());
        Self { config: self.policy_files(&LoadSession::new(&files, &env)), ..self.clone() }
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
        data::without_data_files(unique.into_iter().collect(), load)
    }
}

/// Hidden files are an editor's or Kubernetes' own, and test cases may lie beside their policy.
fn is_policy_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let stem = name.strip_suffix(".yaml").or(name.strip_suffix(".yml"));
    stem.is_some_and(|stem| !stem.starts_with('.') && stem != "cases" && !stem.ends_with(".cases"))
}
