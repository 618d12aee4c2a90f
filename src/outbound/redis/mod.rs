//! A Redis or Valkey server, for what replicas must agree on: sessions, their renewals, DPoP proofs and rate limits.

mod connection;
mod outage;
mod url;

use std::sync::Arc;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{RedisError, RedisResult};
use tokio::time::{Instant, timeout_at};

use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::confined::Resolver;
use crate::outbound::{CallError, ErrorKind, StoreUrl};
use connection::Connection;
use outage::OutageLog;

const NO_ANSWER: &str = "no answer in time";

pub struct RedisStore {
    client: redis::Client,
    /// For a namespace's store.
    resolver: Option<Resolver>,
    connection: Mutex<Option<Arc<Connection>>>,
    log: Arc<OutageLog>,
}

impl RedisStore {
    /// `name` begins the names of its log events. It connects at its first command.
    pub fn compile(name: &'static str, url: &str, cx: &ConfigContext) -> Option<Self> {
        let client = url::client(url, cx)?;
        if matches!(client.get_connection_info().addr(), redis::ConnectionAddr::TcpTls { .. }) {
            // This crate takes the process's provider, and panics if an embedding program links two and sets none.
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        let resolver = cx.namespace().map(|namespace| Resolver(namespace.reach.clone()));
        Some(Self { client, resolver, connection: Mutex::default(), log: Arc::new(OutageLog::new(name)) })
    }

    /// The same, but a reload keeps the connection, and all who give this name and URL use one.
    pub fn shared(name: &'static str, url: &StoreUrl, cx: &ConfigContext) -> Option<Arc<Self>> {
        let url = url.compile(cx)?;
        let store = Self::compile(name, &url, cx)?;
        Some(cx.reuse(Fingerprint::of(&(name, url)), || store))
    }

    /// Runs `command`, and once more on a new connection if the old one fails it.
    pub async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        deadline: Instant,
        command: impl Fn(MultiplexedConnection) -> F,
    ) -> Result<T, CallError> {
        let failure = match timeout_at(deadline, self.run_twice(command)).await {
            Ok(Ok(reply)) => {
                self.log.succeeded();
                return Ok(reply);
            }
            Ok(Err(error)) => CallError::new(ErrorKind::Network, describe(&error)),
            Err(_) => CallError::new(ErrorKind::Timeout, NO_ANSWER),
        };
        self.log.failed(&failure.detail);
        Err(failure)
    }

    /// Only a command shows that an idle connection was closed, or that its server has become a replica.
    async fn run_twice<T, F: Future<Output = RedisResult<T>>>(
        &self,
        command: impl Fn(MultiplexedConnection) -> F,
    ) -> RedisResult<T> {
        let first = self.connection();
        let error = match first.run(&command).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        let second = self.connection();
        if Arc::ptr_eq(&first, &second) {
            return Err(error);
        }
        let reply = second.run(&command).await?;
        self.log.reconnected(&describe(&error));
        Ok(reply)
    }

    fn connection(&self) -> Arc<Connection> {
        let mut current = self.connection.lock();
        if let Some(connection) = current.as_ref().filter(|connection| !connection.needs_replacing()) {
            return connection.clone();
        }
        current.insert(Connection::open(self.client.clone(), self.resolver.clone(), self.log.clone())).clone()
    }
}

/// A server that does not know `AUTH` or `HELLO` quotes its arguments, and so the password.
fn describe(error: &RedisError) -> String {
    if error.is_timeout() {
        return NO_ANSWER.into();
    }
    let mut text = error.to_string();
    text.truncate(text.find(", with args beginning with").unwrap_or(text.len()));
    text
}
