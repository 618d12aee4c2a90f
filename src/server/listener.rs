//! Binds a listener and accepts its connections.

use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::error::ServeError;
use super::{Server, connection};
use crate::config::{Address, Listener, Role};
use crate::gateway::Connection;

/// Connections past the limit that are still told why. Any more are closed.
const SURPLUS_CONNECTIONS: usize = 256;
const BACKLOG: u32 = 4096;
/// A peer on a Unix socket is on this machine.
const UNIX_PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);

pub struct BoundListener {
    pub role: Role,
    /// Read for each new connection, so that a reload can change the certificate.
    settings: ArcSwap<Listener>,
    socket: Mutex<Option<Either<TcpListener, UnixListener>>>,
}

impl BoundListener {
    pub async fn bind(listener: Listener) -> Result<Self, ServeError> {
        let (role, address) = (listener.role, listener.address.clone());
        let listener = Self::unbound(listener);
        listener.open().await.map_err(|source| ServeError::Bind { role, address, source })?;
        Ok(listener)
    }

    pub(super) fn unbound(listener: Listener) -> Self {
        Self { role: listener.role, settings: ArcSwap::from_pointee(listener), socket: Mutex::new(None) }
    }

    /// Binds the address, unless that is done.
    pub(super) async fn open(&self) -> io::Result<()> {
        if self.socket.lock().is_some() {
            return Ok(());
        }
        let listener = self.settings.load_full();
        let (address, socket) = match &listener.address {
            Address::Tcp(address) => {
                let socket = bind_tcp(*address)?;
                (Address::Tcp(socket.local_addr()?), Either::Left(socket))
            }
            Address::Unix(path) => (listener.address.clone(), Either::Right(bind_unix(path).await?)),
        };
        tracing::info!(
            event = "listening",
            listener = self.role.name(),
            address = address.to_string(),
            tls = listener.tls.is_some()
        );
        *self.socket.lock() = Some(socket);
        Ok(())
    }

    pub(super) fn start(self: &Arc<Self>, server: Arc<Server>, stop: CancellationToken) {
        if let Some(socket) = self.socket.lock().take() {
            tokio::spawn(stop.clone().run_until_cancelled_owned(self.clone().accept(socket, server, stop)));
        }
    }

    async fn accept(
        self: Arc<Self>,
        socket: Either<TcpListener, UnixListener>,
        server: Arc<Server>,
        stop: CancellationToken,
    ) {
        let places = Arc::new(Semaphore::new(server.authorizer.limits().connections));
        let surplus = Arc::new(Semaphore::new(SURPLUS_CONNECTIONS));
        loop {
            let accepted = match &socket {
                Either::Left(tcp) => tcp.accept().await.and_then(|(stream, peer)| {
                    stream.set_nodelay(true).map(|()| (Either::Left(stream), peer))
                }),
                Either::Right(unix) => {
                    unix.accept().await.map(|(stream, _)| (Either::Right(stream), UNIX_PEER))
                }
            };
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    // Usually out of descriptors, which time may mend.
                    tracing::warn!(
                        event = "accept_failed",
                        listener = self.role.name(),
                        error = error.to_string()
                    );
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let place = places.clone().try_acquire_owned();
            let is_surplus = place.is_err();
            let Ok(place) = place.or_else(|_| surplus.clone().try_acquire_owned()) else { continue };
            let connection = Connection {
                engine: server.authorizer.engine().clone(),
                peer,
                max_message_bytes: server.authorizer.limits().message_bytes,
                is_surplus,
            };
            let tracked = (self.role != Role::Admin).then(|| server.connections.token());
            let serving = connection::serve(
                stream,
                connection,
                self.settings.load_full(),
                server.clone(),
                stop.clone(),
            );
            tokio::spawn(async move {
                serving.await;
                drop((place, tracked));
            });
        }
    }
}

/// Gives each listener its reloaded settings. False if `wanted` has other addresses than are bound.
pub fn update(bound: &[Arc<BoundListener>], wanted: Vec<Listener>) -> bool {
    let mut is_whole = wanted.len() == bound.len();
    for listener in wanted {
        match bound
            .iter()
            .find(|bound| bound.role == listener.role && bound.settings.load().address == listener.address)
        {
            Some(bound) => bound.settings.store(Arc::new(listener)),
            None => is_whole = false,
        }
    }
    is_whole
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Replaces a socket that a dead process left, and nothing else.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}
