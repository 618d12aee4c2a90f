//! Files of one entry a line.

use std::path::Path;

use crate::load::ConfigContext;

/// Gives each line but blank ones and comments to `read`, and reports its errors by line number.
/// An error must not quote the line, which may hold a secret.
pub fn read_lines(
    path: &Path,
    cx: &ConfigContext,
    fix: &str,
    mut read: impl FnMut(&str) -> Result<(), String>,
) -> Option<()> {
    let text = cx.text(path)?;
    let lines = text.lines().map(|line| line.trim_start_matches('\u{FEFF}').trim()).enumerate();
    for (index, line) in lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        if let Err(cause) = read(line) {
            cx.error(format!("{}:{}: {cause}", path.display(), index + 1), fix);
        }
    }
    Some(())
}

/// The same for a file of credentials, which has no lines when it is skipped.
pub fn read_secret_lines(
    path: &Path,
    cx: &ConfigContext,
    fix: &str,
    read: impl FnMut(&str) -> Result<(), String>,
) -> Option<()> {
    if cx.skips_secret(path) { Some(()) } else { read_lines(path, cx, fix, read) }
}
