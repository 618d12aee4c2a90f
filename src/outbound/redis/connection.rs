//! One connection to Redis, which knows when it is no longer worth using.
//!
//! The crate's `ConnectionManager` reconnects only after an I/O error. It keeps a connection that is silent,
//! one to a former primary, and even the failure of a connection whose password was refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisResult};
use tokio::time::Instant;

use super::outage::OutageLog;
use crate::outbound::confined::Resolver;

/// Ends a connection attempt or a command that its caller has long stopped waiting for.
const BACKSTOP: Duration = Duration::from_secs(5);
/// A server that leaves a PING unanswered for this long is taken to be gone.
const PING_WAIT: Duration = Duration::from_secs(1);
/// The least time between two connection attempts.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

pub struct Connection {
    established: Shared<BoxFuture<'static, RedisResult<MultiplexedConnection>>>,
    opened: Instant,
    is_broken: AtomicBool,
    is_probing: AtomicBool,
    log: Arc<OutageLog>,
}

impl Connection {
    pub fn open(client: redis::Client, resolver: Option<Resolver>, log: Arc<OutageLog>) -> Arc<Self> {
        let connect = async move {
            let mut settings = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(BACKSTOP))
                .set_response_timeout(Some(BACKSTOP));
            if let Some(resolver) = resolver {
                settings = settings.set_dns_resolver(resolver);
            }
            client.get_multiplexed_async_connection_with_config(&settings).await
        };
        Arc::new(Self {
            established: connect.boxed().shared(),
            opened: Instant::now(),
            is_broken: AtomicBool::new(false),
            is_probing: AtomicBool::new(false),
            log,
        })
    }

    pub fn needs_replacing(&self) -> bool {
        self.is_broken.load(Relaxed) && self.opened.elapsed() >= RECONNECT_PAUSE
    }

    /// Any error breaks it. Our commands are fixed, so the fault is this server's, and its name may have moved.
    pub async fn run<T, F: Future<Output = RedisResult<T>>>(
        self: &Arc<Self>,
        command: impl Fn(MultiplexedConnection) -> F,
    ) -> RedisResult<T> {
        let mut unanswered = ProbeOnDrop(Some(self));
        let result = async { command(self.established.clone().await?).await }.await;
        unanswered.0 = None;
        if result.is_err() {
            self.is_broken.store(true, Relaxed);
        }
        result
    }

    /// Tells a slow answer from none. It also carries on a handshake that takes longer than a caller waits.
    async fn probe(self: Arc<Self>) {
        if let Err(error) = self.ping().await {
            self.is_broken.store(true, Relaxed);
            self.log.failed(&super::describe(&error));
        }
        self.is_probing.store(false, Relaxed);
    }

    /// A refusal counts as an answer: the user may lack the right to PING.
    async fn ping(&self) -> RedisResult<()> {
        let mut connection = self.established.clone().await?;
        connection.set_response_timeout(PING_WAIT);
        connection.send_packed_command(&redis::cmd("PING")).await.map(drop)
    }
}

/// A command is dropped when its time is up, and also when the gateway gives up on the check.
struct ProbeOnDrop<'a>(Option<&'a Arc<Connection>>);

impl Drop for ProbeOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(connection) = self.0
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !connection.is_probing.swap(true, Relaxed)
        {
            runtime.spawn(connection.clone().probe());
        }
    }
}
