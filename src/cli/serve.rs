use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Outcome;
use super::sources::SourceArgs;
use crate::config::{Address, Role};
use crate::embed::{self, Policy, Sources};
use crate::server;
use crate::telemetry::log;

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    sources: SourceArgs,
    /// The gRPC listener's address, in place of the policy's
    #[arg(long, value_name = "ADDR")]
    grpc: Option<Address>,
    /// The admin listener's address, in place of the policy's
    #[arg(long, value_name = "ADDR")]
    admin: Option<Address>,
    /// Threads that answer checks [default: the CPUs that the container may use]
    #[arg(long, env = "DOORWARD_WORKERS")]
    workers: Option<std::num::NonZeroUsize>,
}

impl Serve {
    pub fn run(self) -> Outcome {
        let overrides = [(Role::Grpc, self.grpc), (Role::Admin, self.admin)];
        let mut sources = Sources::from(self.sources);
        sources.addresses =
            overrides.into_iter().filter_map(|(role, address)| Some((role, address?))).collect();
        embed::init_logging()?;
        allow_more_open_files();
        let policy = Policy::load(sources)?;
        // The standard library reads the cgroup's CPU quota.
        let workers =
            self.workers.or_else(|| std::thread::available_parallelism().ok()).map_or(1, usize::from);
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()?;
        let served = runtime.block_on(server::serve(policy));
        match &served {
            Ok(authorizer) => authorizer.flush(),
            Err(_) => log::flush(),
        }
        runtime.shutdown_timeout(Duration::from_secs(1));
        Ok(served.map(|_| true)?)
    }
}

/// The usual soft limit of 1024 would run out before `limits.connections`, and silence health too.
fn allow_more_open_files() {
    let limit = getrlimit(Resource::Nofile);
    // Where this is not allowed, `accept_failed` tells when the limit is met.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
