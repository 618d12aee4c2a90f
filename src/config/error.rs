//! A load's mistakes and warnings, as `file:line:column: cause` and a likely fix.

use std::fmt;
use std::path::PathBuf;

use indexmap::IndexSet;

use super::locate::locate;
use crate::load::{Diagnostic, Files, decode_text};

/// Each position costs a parse of the file.
const MAX_SHOWN: usize = 100;
/// A policy with warnings still loads, and finding their lines must not hold that up.
const MAX_BYTES_PARSED_FOR_WARNINGS: usize = 2 << 20;

/// Every mistake in a policy. It prints as `doorward validate` does.
#[derive(Debug)]
pub struct LoadError(Report);

/// What loads, and is likely not what its author meant.
#[derive(Debug, Default)]
pub struct Warnings(Report);

#[derive(Debug, Default)]
struct Report {
    entries: Vec<Entry>,
    not_shown: usize,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    file: PathBuf,
    position: Option<(usize, usize)>,
    cause: String,
    fix: String,
}

impl Entry {
    fn place(&self) -> String {
        let position = self.position.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default();
        format!("{}{position}", self.file.display())
    }
}

impl Report {
    fn new(diagnostics: Vec<Diagnostic>, files: &Files, mut bytes_left: usize) -> Self {
        // Settings that are compiled for several routes report the same thing each time.
        let diagnostics: IndexSet<Diagnostic> = diagnostics.into_iter().collect();
        let affordable = diagnostics.iter().take(MAX_SHOWN).take_while(|diagnostic| {
            let (size, has_room) =
                (files.read(&diagnostic.file).map_or(0, |bytes| bytes.len()), bytes_left > 0);
            bytes_left = bytes_left.saturating_sub(size);
            has_room
        });
        let shown = affordable.count();
        let not_shown = diagnostics.len() - shown;
        let entry = |Diagnostic { file, path, position, cause, fix }| {
            let text = files.read(&file).ok().and_then(|bytes| decode_text(&bytes).ok());
            let located = |text: String| locate(&text, &path).filter(|_| !path.is_empty()).unwrap_or((1, 1));
            let position = position.or_else(|| text.map(located));
            Entry { file, position, cause, fix }
        };
        let mut entries: Vec<Entry> = diagnostics.into_iter().take(shown).map(entry).collect();
        entries.sort();
        entries.dedup();
        Self { entries, not_shown }
    }

    fn write(&self, formatter: &mut fmt::Formatter, label: &str, noun: &str) -> fmt::Result {
        for entry in &self.entries {
            writeln!(formatter, "{}: {label}{}\n  fix: {}", entry.place(), entry.cause, entry.fix)?;
        }
        match self.entries.len() + self.not_shown {
            1 => write!(formatter, "1 {noun}"),
            count if self.not_shown == 0 => write!(formatter, "{count} {noun}s"),
            count => write!(formatter, "{count} {noun}s, with {} not shown", self.not_shown),
        }
    }
}

impl LoadError {
    pub(crate) fn new(diagnostics: Vec<Diagnostic>, files: &Files) -> Self {
        Self(Report::new(diagnostics, files, usize::MAX))
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.write(formatter, "", "mistake")
    }
}

impl std::error::Error for LoadError {}

impl Warnings {
    pub fn new(diagnostics: Vec<Diagnostic>, files: &Files) -> Self {
        Self(Report::new(diagnostics, files, MAX_BYTES_PARSED_FOR_WARNINGS))
    }

    pub fn and(mut self, more: Self) -> Self {
        self.0.entries.extend(more.0.entries);
        self.0.not_shown += more.0.not_shown;
        self
    }

    pub fn is_empty(&self) -> bool {
        self.0.entries.is_empty()
    }

    pub fn log(&self) {
        for entry in &self.0.entries {
            tracing::warn!(event = "policy_warning", at = entry.place(), why = entry.cause, fix = entry.fix);
        }
    }
}

impl fmt::Display for Warnings {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.write(formatter, "warning: ", "warning")
    }
}
