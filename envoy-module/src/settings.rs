//! The filter's `filter_config`: a policy's path, or a JSON object.

use std::collections::BTreeMap;
use std::path::PathBuf;

use doorward::embed::{Ports, Sources};
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    config: Paths,
    webhook_config: Paths,
    webhook_secrets: Option<PathBuf>,
    admin: Option<String>,
    approvals: Option<bool>,
    pub metadata: bool,
    pub clear_route_cache: bool,
    pub context: BTreeMap<String, String>,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "`config` and `webhook_config` take a path, or a list of them")]
enum Paths {
    One(PathBuf),
    Many(Vec<PathBuf>),
}

/// The settings that an engine is made from. Filters that agree on them share one.
#[derive(PartialEq)]
pub struct EngineSettings {
    config: Vec<PathBuf>,
    webhook_config: Vec<PathBuf>,
    webhook_secrets: Option<PathBuf>,
    pub ports: Ports,
}

#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("`filter_config` is not valid: {0}")]
    Invalid(#[from] serde_json::Error),
    #[error("`filter_config` names no policy; give a StringValue with its path, or a Struct with `config`")]
    NoPolicy,
}

impl Settings {
    pub fn parse(bytes: &[u8]) -> Result<Self, SettingsError> {
        let text = String::from_utf8_lossy(bytes.trim_ascii());
        let settings = if text.starts_with('{') {
            serde_json::from_str(&text)?
        } else {
            Self { config: Paths::One(text.as_ref().into()), ..Self::default() }
        };
        let paths = settings.config.to_vec();
        if paths.is_empty() || paths.iter().any(|path| path.as_os_str().is_empty()) {
            return Err(SettingsError::NoPolicy);
        }
        Ok(settings)
    }

    pub fn of_engine(&self) -> EngineSettings {
        let mut ports = Ports::default();
        ports.admin.clone_from(&self.admin);
        ports.approvals = self.approvals.unwrap_or(true);
        EngineSettings {
            config: self.config.to_vec(),
            webhook_config: self.webhook_config.to_vec(),
            webhook_secrets: self.webhook_secrets.clone(),
            ports,
        }
    }
}

impl EngineSettings {
    pub fn sources(&self) -> Sources {
        let sources = Sources::new(&self.config).webhook_config(&self.webhook_config);
        match &self.webhook_secrets {
            Some(folder) => sources.webhook_secrets(folder),
            None => sources,
        }
    }
}

impl Paths {
    fn to_vec(&self) -> Vec<PathBuf> {
        match self {
            Self::One(path) => vec![path.clone()],
            Self::Many(paths) => paths.clone(),
        }
    }
}

impl Default for Paths {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}
