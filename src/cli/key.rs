use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::{Outcome, parse_claim, print};
use crate::identity::SigningKey;
use crate::identity::api_key::{Entry, generate_key};
use crate::load::decode_text;

/// A longer one is refused in a request.
const MAX_KEY_BYTES: usize = 16 << 10;
const MIN_STRONG_LENGTH: usize = 20;
const MIN_STRONG_VARIETY: usize = 8;

#[derive(clap::Subcommand)]
pub enum Key {
    /// Make an API key. It is printed once; only its digest is stored
    New(Holder),
    /// Store the digest of an API key that a client already holds. The key is read from standard input
    Import {
        #[command(flatten)]
        holder: Holder,
        /// Read the key from this file
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// Take a key that is short or repetitive
        #[arg(long)]
        allow_weak: bool,
    },
    /// Print a new private key for `signing.key_files`
    Signing,
}

#[derive(clap::Args)]
pub struct Holder {
    /// The caller's name
    #[arg(long, visible_alias = "subject", value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    sub: String,
    /// A claim, as text or JSON; can be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_claim)]
    claim: Vec<(String, Value)>,
    /// An RFC 3339 time, or a period such as 90d
    #[arg(long, value_name = "WHEN", value_parser = parse_expiry)]
    expires: Option<DateTime<Utc>>,
    /// The keys file to add it to. Without this, its line is printed
    #[arg(long)]
    file: Option<PathBuf>,
}

impl Key {
    pub fn run(self) -> Outcome {
        match self {
            Self::Signing => print(SigningKey::generate()?.trim_end()),
            Self::New(holder) => {
                let key = generate_key();
                match holder.store(&key, 0o666)? {
                    Some(line) => print(format_args!("{key}\n{line}")),
                    None => print(key),
                }
            }
            Self::Import { holder, key_file, allow_weak } => {
                let key = read_key(key_file.as_deref())?;
                if is_weak(&key) {
                    let risk =
                        "the key is short or repetitive, so it can be guessed, or found from its digest";
                    if !allow_weak {
                        return Err(format!("{risk}; replace it, or pass --allow-weak").into());
                    }
                    eprintln!("warning: {risk}; keep the keys file secret, and set `failure_limit`");
                }
                // A key that we did not make may be found from its digest.
                holder.store(&key, 0o600)?.map_or(Ok(true), print)
            }
        }
    }
}

impl Holder {
    /// Adds the key's line to the file. Without one, gives the line. `mode` is for a new file.
    fn store(self, key: &str, mode: u32) -> Result<Option<String>, Box<dyn std::error::Error>> {
        let entry = Entry::new(key, self.sub, self.claim.into_iter().collect(), self.expires);
        let Some(path) = self.file else { return Ok(Some(serde_json::to_string(&entry)?)) };
        append(&path, &entry, mode).map_err(|error| format!("cannot add to {}: {error}", path.display()))?;
        Ok(None)
    }
}

/// No error quotes the key.
fn read_key(path: Option<&Path>) -> Result<String, String> {
    let input: io::Result<Box<dyn Read>> = match path {
        Some(path) => File::open(path).map(|file| Box::new(file) as _),
        None if io::stdin().is_terminal() => {
            return Err("a terminal would show the key; pipe it in, or give --key-file".into());
        }
        None => Ok(Box::new(io::stdin())),
    };
    let mut bytes = Vec::new();
    // Room for UTF-16, and enough more to tell that a key is too long.
    let read = input.and_then(|input| input.take(4 * MAX_KEY_BYTES as u64).read_to_end(&mut bytes));
    read.map_err(|error| format!("cannot read the key: {error}"))?;
    let text = decode_text(&bytes).map_err(|error| format!("the key is {error}"))?;
    let fault = match text.trim() {
        "" => "the key is empty",
        key if key.contains('\n') => "there are several lines; import one key at a time",
        key if key.len() > MAX_KEY_BYTES => "the key is longer than 16 KiB",
        key if key.contains(' ') => "the key has a space; give it without a scheme or a name before it",
        key if key.contains(',') => "the key has a comma, which in a header parts two values",
        key if !key.bytes().all(|byte| byte.is_ascii_graphic()) => "the key is not all visible ASCII",
        key => return Ok(key.to_owned()),
    };
    Err(fault.into())
}

/// It catches the plain cases. No test of one key can show that it is random.
fn is_weak(key: &str) -> bool {
    key.len() < MIN_STRONG_LENGTH || key.bytes().collect::<HashSet<_>>().len() < MIN_STRONG_VARIETY
}

fn append(path: &Path, entry: &Entry, mode: u32) -> io::Result<()> {
    let mut file = OpenOptions::new().read(true).append(true).create(true).mode(mode).open(path)?;
    let mut before = Vec::new();
    file.read_to_end(&mut before)?;
    if before.contains(&0) {
        return Err(io::Error::other(
            "it is saved as UTF-16; save it as UTF-8, or leave out --file and paste the line",
        ));
    }
    // A key that is listed twice would keep the whole file from loading.
    if let Some(line) = entry.line_in(&String::from_utf8_lossy(&before)) {
        return Err(io::Error::other(format!("line {line} has this key already")));
    }
    let gap = if before.is_empty() || before.ends_with(b"\n") { "" } else { "\n" };
    file.write_all(format!("{gap}{}\n", serde_json::to_string(entry)?).as_bytes())
}

fn parse_expiry(text: &str) -> Result<DateTime<Utc>, &'static str> {
    let from_now = || {
        DateTime::from_timestamp(
            Utc::now().timestamp().checked_add_unsigned(humantime::parse_duration(text).ok()?.as_secs())?,
            0,
        )
    };
    text.parse()
        .ok()
        .or_else(from_now)
        .ok_or("write a time such as 2027-01-31T12:00:00Z, or a period such as 90d")
}
