//! The admin and approvals ports of an engine that runs inside another program.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::{CancellationToken, DropGuard};

use super::Server;
use super::grpc::Services;
use super::listener::{self, BoundListener};
use crate::config::{Listener, Role};
use crate::lifecycle::Authorizer;

const RETRY_PERIOD: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct SidePorts(Vec<Arc<BoundListener>>);

impl SidePorts {
    /// An address in use is no failure: in a hot restart, the process before this one has it until it ends.
    pub async fn bind(listeners: Vec<Listener>) -> Result<Self, (Role, String)> {
        let mut all = Vec::new();
        for listener in listeners {
            let (role, address) = (listener.role, listener.address.to_string());
            let listener = BoundListener::unbound(listener);
            match listener.open().await {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::AddrInUse => {
                    tracing::warn!(event = "port_in_use", listener = role.name(), address);
                }
                Err(error) => return Err((role, format!("{address}: {error}"))),
            }
            all.push(Arc::new(listener));
        }
        Ok(Self(all))
    }

    pub fn update(&self, wanted: Vec<Listener>) -> bool {
        listener::update(&self.0, wanted)
    }

    /// Serves until the guard is dropped.
    pub fn serve(self, authorizer: Arc<Authorizer>) -> DropGuard {
        let (server, stop) = (Server::new(authorizer, Services::new()), CancellationToken::new());
        for listener in self.0 {
            let (server, stopped) = (server.clone(), stop.clone());
            tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
                while listener.open().await.is_err() {
                    tokio::time::sleep(RETRY_PERIOD).await;
                }
                listener.start(server, stopped);
            }));
        }
        stop.drop_guard()
    }
}
