//! One filter in Envoy's configuration.

use std::collections::BTreeMap;
use std::sync::Arc;

use doorward::embed::{LoadError, LogError, Policy, StartError};

use crate::engine::Engine;
use crate::settings::{Settings, SettingsError};

pub struct Config {
    /// `None` under `envoy --mode validate`, which serves no request.
    pub engine: Option<Arc<Engine>>,
    pub sets_metadata: bool,
    pub clears_route_cache: bool,
    pub context: BTreeMap<String, String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error("the policy has mistakes\n{0}")]
    Load(#[from] LoadError),
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Log(#[from] LogError),
    #[error("cannot start the module's threads: {0}")]
    Runtime(std::io::Error),
}

impl Config {
    /// `workers` is the number of Envoy's.
    pub fn start(settings: &[u8], workers: usize) -> Result<Self, ConfigError> {
        let settings = Settings::parse(settings)?;
        Ok(Self::new(Some(Engine::shared(settings.of_engine(), workers)?), settings))
    }

    /// Reads the policy, and opens no port or store.
    pub fn validate(settings: &[u8]) -> Result<Self, ConfigError> {
        let settings = Settings::parse(settings)?;
        Policy::load(settings.of_engine().sources())?;
        Ok(Self::new(None, settings))
    }

    fn new(engine: Option<Arc<Engine>>, settings: Settings) -> Self {
        Self {
            engine,
            sets_metadata: settings.metadata,
            clears_route_cache: settings.clear_route_cache,
            context: settings.context,
        }
    }
}
