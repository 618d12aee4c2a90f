//! Gathers a connection's writes, so that the answers to a batch of checks leave in one system call.
//!
//! hyper flushes after nearly every frame, and each write costs about as much as judging a check.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const MAX_HELD_BYTES: usize = 16 << 10;
/// Past this a flush sends at once, so that the gateway works on these answers while we make the next.
const BATCH_BYTES: usize = 4 << 10;
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// A stream whose flushes are put off until the future that uses it has nothing more to do.
pub struct Corked<S>(Arc<Mutex<Held<S>>>);

struct Held<S> {
    stream: S,
    bytes: Vec<u8>,
    /// The last attempt to send had to wait.
    is_blocked: bool,
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub fn new(stream: S) -> Self {
        Self(Arc::new(Mutex::new(Held { stream, bytes: Vec::new(), is_blocked: false })))
    }

    pub fn share(&self) -> Self {
        Self(self.0.clone())
    }

    /// Runs `user`, and sends what it wrote each time that it pauses. Ends early if the stream fails.
    pub async fn drive(&self, user: impl Future) {
        let mut user = pin!(user);
        let running = poll_fn(|context| {
            if user.as_mut().poll(context).is_ready() {
                return Poll::Ready(());
            }
            let mut held = self.0.lock();
            let was_blocked = held.is_blocked;
            if ready!(held.poll_send(context)).is_err() {
                return Poll::Ready(());
            }
            // The user may be waiting for the room that this made, which the stream will not announce.
            if was_blocked {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        });
        running.await;
        let _ = tokio::time::timeout(LAST_WRITE_TIMEOUT, poll_fn(|context| self.0.lock().poll_send(context)))
            .await;
    }
}

impl<S: AsyncWrite + Unpin> Held<S> {
    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        self.is_blocked = true;
        while !self.bytes.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => drop(self.bytes.drain(..sent)),
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.is_blocked = false;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut held = self.0.lock();
        if held.bytes.len() == MAX_HELD_BYTES {
            ready!(held.poll_send(context))?;
        }
        let taken = bytes.len().min(MAX_HELD_BYTES - held.bytes.len());
        held.bytes.extend_from_slice(&bytes[..taken]);
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let mut held = self.0.lock();
        if held.bytes.len() >= BATCH_BYTES { held.poll_send(context) } else { Poll::Ready(Ok(())) }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let mut held = self.0.lock();
        ready!(held.poll_send(context))?;
        Pin::new(&mut held.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Corked<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, into: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_read(context, into)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_reader_gets_every_byte_in_order_before_the_writer_waits_for_it() {
        for length in [1, MAX_HELD_BYTES, 5 * MAX_HELD_BYTES + 1] {
            let (ours, mut theirs) = duplex(100);
            let (corked, sent) = (Corked::new(ours), (0..length).map(|n| n as u8).collect::<Vec<u8>>());
            let mut writer = corked.share();
            let write = corked.drive(async {
                writer.write_all(&sent).await.unwrap();
                writer.read_u8().await.unwrap();
                writer.write_all(b"!").await.unwrap();
            });
            let read = async {
                let mut received = vec![0; length];
                theirs.read_exact(&mut received).await.unwrap();
                theirs.write_u8(0).await.unwrap();
                (received, theirs.read_u8().await.unwrap())
            };
            let both = tokio::time::timeout(Duration::from_secs(1), async { tokio::join!(write, read).1 });
            assert_eq!(both.await.unwrap(), (sent.clone(), b'!'));
        }
    }
}
