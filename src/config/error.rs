//! The mistakes of a failed load, as `file:line:column: cause` and a likely fix.

use std::fmt;
use std::path::PathBuf;

use super::locate::locate;
use crate::load::{Diagnostic, Files, decode_text};

/// Each position costs a parse of the file.
const MAX_SHOWN: usize = 100;

/// Every mistake in a policy. It prints as `doorward validate` does.
#[derive(Debug)]
pub struct LoadError {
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

impl LoadError {
    pub(crate) fn new(diagnostics: Vec<Diagnostic>, files: &Files) -> Self {
        let not_shown = diagnostics.len().saturating_sub(MAX_SHOWN);
        let entry = |Diagnostic { file, path, position, cause, fix }| {
            let text = files.read(&file).ok().and_then(|bytes| decode_text(&bytes).ok());
            let located = |text: String| locate(&text, &path).filter(|_| !path.is_empty()).unwrap_or((1, 1));
            let position = position.or_else(|| text.map(located));
            Entry { file, position, cause, fix }
        };
        let mut entries: Vec<Entry> = diagnostics.into_iter().take(MAX_SHOWN).map(entry).collect();
        entries.sort();
        entries.dedup();
        Self { entries, not_shown }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for Entry { file, position, cause, fix } in &self.entries {
            let position = position.map(|(line, column)| format!(":{line}:{column}")).unwrap_or_default();
            writeln!(formatter, "{}{position}: {cause}\n  fix: {fix}", file.display())?;
        }
        match self.entries.len() + self.not_shown {
            1 => write!(formatter, "1 mistake"),
            count if self.not_shown == 0 => write!(formatter, "{count} mistakes"),
            count => write!(formatter, "{count} mistakes, with {} not shown", self.not_shown),
        }
    }
}

impl std::error::Error for LoadError {}
