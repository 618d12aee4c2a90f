//! The log. A check only appends to a bounded buffer; one thread writes it out in batches.

use std::cell::RefCell;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::log_format::Format;

const MAX_BUFFERED_BYTES: usize = 4 << 20;
const BATCH_PERIOD: Duration = Duration::from_millis(10);
const EXIT_WAIT: Duration = Duration::from_secs(2);

static BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static FILLED: Condvar = Condvar::new();
/// Held while a batch is on its way out.
static WRITING: Mutex<()> = Mutex::new(());
static DROPPED: LazyLock<Counter> = LazyLock::new(Counter::default);

/// The log belongs to the process, as standard output does, so every engine reports the same count.
pub(super) fn dropped_lines() -> Counter {
    DROPPED.clone()
}

/// Why the log could not be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    #[error("DOORWARD_LOG must be error, warn, info or debug")]
    UnknownLevel,
    #[error("the process has a `tracing` subscriber already")]
    AlreadyStarted,
    #[error("cannot start the log's thread: {0}")]
    Thread(io::Error),
}

/// Writes Doorward's log to standard output, at the level in `DOORWARD_LOG`.
///
/// It takes the process's `tracing` subscriber and panic hook, and drops all other events and panic messages.
/// A program that logs for itself leaves this out, and gets Doorward's events in its own subscriber.
pub fn init_logging() -> Result<(), LogError> {
    let level = match std::env::var("DOORWARD_LOG") {
        Ok(name) => name.parse().map_err(|_| LogError::UnknownLevel)?,
        Err(_) => Level::INFO,
    };
    let format = if io::stdout().is_terminal() { Format::Readable } else { Format::Json };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Lines { level, format }))
        .map_err(|_| LogError::AlreadyStarted)?;
    std::thread::Builder::new().name("log".into()).spawn(write_batches).map_err(LogError::Thread)?;
    // A panic's message could quote a request, so only its place is logged.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(event = "panic", at = panic.location().map(ToString::to_string));
    }));
    Ok(())
}

/// Waits, for a short time, until all that was logged is written.
pub fn flush() {
    let end = std::time::Instant::now() + EXIT_WAIT;
    let is_written = || BUFFER.lock().is_empty() && !WRITING.is_locked();
    while !is_written() && std::time::Instant::now() < end {
        std::thread::sleep(BATCH_PERIOD);
    }
}

fn write_batches() {
    let mut batch = Vec::new();
    loop {
        let mut buffer = BUFFER.lock();
        FILLED.wait_while(&mut buffer, |buffer| buffer.is_empty());
        let writing = WRITING.lock();
        std::mem::swap(&mut *buffer, &mut batch);
        drop(buffer);
        // With the output gone there is nowhere to report it, and checks must go on.
        let _ = io::stdout().write_all(&batch);
        drop(writing);
        batch.clear();
        std::thread::sleep(BATCH_PERIOD);
    }
}

struct Lines {
    level: Level,
    format: Format,
}

impl Lines {
    /// Libraries' events stay out at every level: they can hold headers and bodies.
    fn wants(&self, metadata: &Metadata) -> bool {
        metadata.is_event() && *metadata.level() <= self.level && metadata.target().starts_with("doorward")
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        self.wants(metadata)
    }

    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        if self.wants(metadata) { Interest::always() } else { Interest::never() }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level.into())
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        thread_local!(static LINE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let mut line = LINE.take();
        line.clear();
        self.format.write(event, &mut line);
        let mut buffer = BUFFER.lock();
        if buffer.len() + line.len() > MAX_BUFFERED_BYTES {
            DROPPED.inc();
        } else {
            buffer.extend_from_slice(&line);
            FILLED.notify_one();
        }
        drop(buffer);
        LINE.set(line);
    }
}
