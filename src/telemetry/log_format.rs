//! One event as one line: JSON for machines, `name=value` for a terminal.

use std::cell::RefCell;
use std::fmt::Debug;
use std::io::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use tracing::field::{Field, Visit};
use tracing::{Event, Level};

/// Keeps a hostile path or claim from filling the log.
const MAX_VALUE_BYTES: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    Readable,
}

impl Format {
    pub fn write(self, event: &Event, line: &mut Vec<u8>) {
        let level = match *event.metadata().level() {
            Level::ERROR => "error",
            Level::WARN => "warn",
            Level::INFO => "info",
            _ => "debug",
        };
        let [open, between, after, close] = match self {
            Self::Json => ["{\"time\":\"", "\",\"level\":\"", "\"", "}\n"],
            Self::Readable => ["", " ", "", "\n"],
        };
        line.extend_from_slice(open.as_bytes());
        write_time(line);
        for part in [between, level, after] {
            line.extend_from_slice(part.as_bytes());
        }
        event.record(&mut Fields { format: self, line });
        line.extend_from_slice(close.as_bytes());
    }
}

/// Formats the time once a millisecond, however many lines there are.
fn write_time(line: &mut Vec<u8>) {
    thread_local!(static LAST: RefCell<(u128, String)> = const { RefCell::new((0, String::new())) });
    let now = SystemTime::now();
    let millisecond = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    LAST.with_borrow_mut(|last| {
        if last.0 != millisecond {
            *last = (millisecond, humantime::format_rfc3339_millis(now).to_string());
        }
        line.extend_from_slice(last.1.as_bytes());
    });
}

struct Fields<'a> {
    format: Format,
    line: &'a mut Vec<u8>,
}

impl Fields<'_> {
    fn name(&mut self, field: &Field) {
        let parts = match self.format {
            Format::Json => [",\"", field.name(), "\":"],
            Format::Readable if field.name() == "event" => [" ", "", ""],
            Format::Readable => [" ", field.name(), "="],
        };
        for part in parts {
            self.line.extend_from_slice(part.as_bytes());
        }
    }

    fn scalar(&mut self, field: &Field, value: impl serde::Serialize) {
        self.name(field);
        let _ = serde_json::to_writer(&mut *self.line, &value);
    }
}

impl Visit for Fields<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
        match self.format {
            Format::Json => self.scalar(field, value),
            Format::Readable if value.is_empty() => {}
            Format::Readable => {
                self.name(field);
                let is_bare = value.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
                let _ = if is_bare { write!(self.line, "{value}") } else { write!(self.line, "{value:?}") };
            }
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.scalar(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.scalar(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.scalar(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.scalar(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
