//! The engines of this process, and the threads that they share.

use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::Duration;

use doorward::embed::{Authorizer, LogError, OpenPorts, Policy, init_logging};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::config::ConfigError;
use crate::settings::EngineSettings;

/// How long Envoy may be kept waiting for an engine's last writes.
const STOP_WAIT: Duration = Duration::from_secs(5);
/// The blocking pool's threads take turns to poll the files, which would keep every one of them from Tokio's ten seconds.
const IDLE_THREAD_LIFE: Duration = Duration::from_millis(300);

static RUNTIME: OnceLock<Runtime> = OnceLock::new();
static ENGINES: Mutex<Vec<(EngineSettings, Weak<Engine>)>> = Mutex::new(Vec::new());

/// A policy in force. It stops with the last filter that uses it.
pub struct Engine {
    pub authorizer: Arc<Authorizer>,
    pub runtime: Handle,
    ports: Option<OpenPorts>,
}

impl Engine {
    /// Envoy makes a listener's new filter before it destroys the old. So an update keeps the engine, and
    /// with it the keys, caches, rate limits and held requests.
    pub fn shared(settings: EngineSettings, workers: usize) -> Result<Arc<Self>, ConfigError> {
        let mut engines = ENGINES.lock();
        engines.retain(|(_, engine)| engine.strong_count() > 0);
        let mut alike = engines.iter().filter(|(known, _)| *known == settings);
        if let Some(engine) = alike.find_map(|(_, engine)| engine.upgrade()) {
            return Ok(engine);
        }
        let runtime = runtime(workers)?.handle().clone();
        let policy = Policy::load(settings.sources())?;
        let (authorizer, ports) = runtime.block_on(policy.start_with_ports(&settings.ports))?;
        let engine = Arc::new(Self { authorizer, runtime, ports: Some(ports) });
        engines.push((settings, Arc::downgrade(&engine)));
        Ok(engine)
    }
}

/// Envoy may exit next, so this waits for the last log lines, spans and approval records.
impl Drop for Engine {
    fn drop(&mut self) {
        self.ports = None;
        let (authorizer, (stopped, stopping)) = (self.authorizer.clone(), mpsc::channel::<()>());
        self.runtime.spawn(async move {
            authorizer.drain(async {}).await;
            let _ = tokio::task::spawn_blocking(move || authorizer.flush()).await;
            drop(stopped);
        });
        let _ = stopping.recv_timeout(STOP_WAIT);
    }
}

/// Called with `ENGINES` locked. The threads last as long as the process, and take no signal.
fn runtime(workers: usize) -> Result<&'static Runtime, ConfigError> {
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    match init_logging() {
        Ok(()) | Err(LogError::AlreadyStarted) => {}
        Err(error) => return Err(error.into()),
    }
    let mut builder = Builder::new_multi_thread();
    builder.thread_keep_alive(IDLE_THREAD_LIFE);
    let built = builder.worker_threads(workers.max(1)).thread_name("doorward").enable_all().build();
    let runtime = built.map_err(ConfigError::Runtime)?;
    Ok(RUNTIME.get_or_init(|| runtime))
}
