//! The one place that reads the files a policy is made of.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

const MAX_FILE_BYTES: u64 = 64 << 20;

pub type Contents = BTreeMap<PathBuf, Bytes>;

/// Reads each file once for a load, and remembers what it saw so that changes can be noticed.
#[derive(Default)]
pub struct Files {
    /// Stands in for the disk, so that a reload can go on with the last good text of a broken file.
    pinned: Contents,
    contents: RefCell<Contents>,
    stamps: RefCell<BTreeMap<PathBuf, FileStamp>>,
}

impl Files {
    pub fn pinned(pinned: Contents) -> Self {
        Self { pinned, ..Self::default() }
    }

    pub fn read(&self, path: &Path) -> io::Result<Bytes> {
        if let Some(bytes) = self.contents.borrow().get(path) {
            return Ok(bytes.clone());
        }
        // Stamped before it is read: a write in between then shows as a change.
        self.watch(path);
        let bytes = self.pinned.get(path).cloned().map_or_else(|| read_bounded(path), Ok)?;
        self.contents.borrow_mut().insert(path.to_owned(), bytes.clone());
        Ok(bytes)
    }

    pub fn watch(&self, path: &Path) {
        self.stamps.borrow_mut().insert(path.to_owned(), FileStamp::of(path));
    }

    pub fn finish(self) -> (Contents, BTreeMap<PathBuf, FileStamp>) {
        (self.contents.into_inner(), self.stamps.into_inner())
    }
}

/// Changes when a file is written, replaced or removed, or a link to it is swapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileStamp(Option<(u64, u64, i64, i64)>);

impl FileStamp {
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec())))
    }
}

fn read_bounded(path: &Path) -> io::Result<Bytes> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    Ok(bytes.into())
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("not UTF-8 or UTF-16 text (line {line})")]
pub struct NotText {
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = bytes.iter().take(error.utf8_error().valid_up_to());
            NotText { line: 1 + before.filter(|&&byte| byte == b'\n').count() }
        })?,
    };
    Ok(text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::new();
    let broken = |text: &str| NotText { line: 1 + text.matches('\n').count() };
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        for text in ["a: é\nb\n", "\u{FEFF}a: é\r\nb\r\n", "a: é\rb\r"] {
            for bytes in [text.into(), utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)] {
                assert_eq!(decode_text(&bytes).unwrap(), "a: é\nb\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(decode_text(b"a\nb: \xE9\n"), Err(NotText { line: 2 }));
    }
}
