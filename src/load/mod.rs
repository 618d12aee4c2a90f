//! What every mechanism needs to turn its settings into checked values.

mod files;
mod reload_cache;
mod values;
mod written;

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytestring::ByteString;
use ipnet::IpNet;
use secrecy::SecretString;
use serde_json::Value;

pub use files::{Contents, FileStamp, Files, decode_text};
pub use reload_cache::ReloadCache;
pub use values::{Fingerprint, List, Period, Size};

/// One step from the top of a file toward a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Key(String),
    Index(usize),
}

/// Something wrong in a policy, with where it is and what would mend it.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub file: PathBuf,
    pub path: Vec<Step>,
    /// Line and column, when they are known without following `path`.
    pub position: Option<(usize, usize)>,
    pub cause: String,
    pub fix: String,
}

/// One attempt to load a policy.
pub struct LoadSession<'a> {
    pub files: &'a Files,
    pub cache: &'a ReloadCache,
    pub diagnostics: RefCell<Vec<Diagnostic>>,
}

impl<'a> LoadSession<'a> {
    pub fn new(files: &'a Files, cache: &'a ReloadCache) -> Self {
        Self { files, cache, diagnostics: RefCell::default() }
    }

    pub fn context(&'a self, file: &'a Path) -> ConfigContext<'a> {
        self.context_in(file, &Value::Null)
    }

    /// The top of a file whose content is `tree`.
    pub fn context_in(&'a self, file: &'a Path, tree: &'a Value) -> ConfigContext<'a> {
        ConfigContext { load: self, file, tree, path: Vec::new() }
    }
}

/// A place in a policy file. A method that gives `None` has reported why, so the load will fail.
#[derive(Clone)]
pub struct ConfigContext<'a> {
    load: &'a LoadSession<'a>,
    file: &'a Path,
    tree: &'a Value,
    path: Vec<Step>,
}

impl ConfigContext<'_> {
    pub fn key(&self, key: &str) -> Self {
        self.follow([Step::Key(key.to_owned())])
    }

    pub fn index(&self, index: usize) -> Self {
        self.follow([Step::Index(index)])
    }

    pub fn follow(&self, steps: impl IntoIterator<Item = Step>) -> Self {
        let mut cx = self.clone();
        cx.path.extend(steps);
        cx
    }

    pub fn error(&self, cause: impl Display, fix: impl Display) {
        self.error_at(None, cause, fix);
    }

    pub fn error_at(&self, position: Option<(usize, usize)>, cause: impl Display, fix: impl Display) {
        self.load.diagnostics.borrow_mut().push(Diagnostic {
            file: self.file.to_owned(),
            path: self.path.clone(),
            position,
            cause: cause.to_string(),
            fix: fix.to_string(),
        });
    }

    pub fn fail<T>(&self, cause: impl Display, fix: impl Display) -> Option<T> {
        self.error(cause, fix);
        None
    }

    pub fn check<T>(&self, result: Result<T, impl Display>, fix: impl Display) -> Option<T> {
        result.map_err(|cause| self.error(cause, fix)).ok()
    }

    /// Compiles each item at its own place, leaving out the ones that were reported.
    pub fn each<T, U>(&self, items: &[T], mut compile: impl FnMut(&T, &Self) -> Option<U>) -> Vec<U> {
        items.iter().enumerate().filter_map(|(index, item)| compile(item, &self.index(index))).collect()
    }

    /// Compiles the value under `key`, if the file gave one. The outer `None` is a reported mistake.
    pub fn optional<T, U>(
        &self,
        key: &str,
        value: &Option<T>,
        compile: impl FnOnce(&T, &Self) -> Option<U>,
    ) -> Option<Option<U>> {
        value.as_ref().map_or(Some(None), |value| compile(value, &self.key(key)).map(Some))
    }

    /// The period under `key`, which must be above zero and at most `most`.
    pub fn period(&self, key: &str, value: Option<Period>, most: Duration) -> Option<Duration> {
        let Period(period) = value?;
        if period.is_zero() || period > most {
            let most = humantime::format_duration(most);
            self.key(key).error(
                format!("`{key}` is out of range"),
                format!("use a time above zero and at most {most}"),
            );
        }
        Some(period)
    }

    /// The size under `key`, which must be above zero and at most `most`.
    pub fn size(&self, key: &str, value: Option<Size>, most: usize) -> Option<usize> {
        let Size(size) = value?;
        if size == 0 || size > most {
            let most = bytesize::ByteSize(most as u64);
            self.key(key).error(
                format!("`{key}` is out of range"),
                format!("use a size above zero and at most {most}"),
            );
        }
        Some(size)
    }

    /// A header name, in lower case.
    pub fn header_name(&self, name: &str) -> Option<ByteString> {
        match http::HeaderName::try_from(name) {
            Ok(name) => Some(name.as_str().into()),
            Err(_) => self.fail(format!("{name:?} is not a header name"), "use letters, digits and hyphens"),
        }
    }

    /// A network in CIDR form, or a single address.
    pub fn network(&self, text: &str) -> Option<IpNet> {
        match text.parse::<IpNet>().or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from)) {
            Ok(network) if network == network.trunc() => Some(network),
            Ok(network) => self.fail(
                format!("{network} is an address inside a network"),
                format!("write {} or {}", network.trunc(), network.addr()),
            ),
            Err(_) => self.fail(format!("{text:?} is not a network"), "write 10.0.0.0/8 or one address"),
        }
    }

    /// Resolves a path against the folder of the file that names it.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.file.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Reads a file. When it changes, the policy is loaded again.
    pub fn bytes(&self, path: &Path) -> Option<Bytes> {
        let path = self.resolve(path);
        let read =
            self.load.files.read(&path).map_err(|error| format!("cannot read {}: {error}", path.display()));
        self.check(read, "check the path; it is relative to the file that names it")
    }

    pub fn text(&self, path: &Path) -> Option<String> {
        let text = decode_text(&self.bytes(path)?).map_err(|error| format!("{} is {error}", path.display()));
        self.check(text, "save it as UTF-8")
    }

    /// A one-line secret, without the white space that editors put around it.
    pub fn secret(&self, path: &Path) -> Option<SecretString> {
        match self.text(path)?.trim() {
            "" => self.fail(format!("{} is empty", path.display()), "put the secret in it"),
            secret => Some(secret.into()),
        }
    }

    /// The value that a running policy made under this fingerprint, or else a new one.
    pub fn reuse<T: Send + Sync + 'static>(&self, key: Fingerprint, make: impl FnOnce() -> T) -> Arc<T> {
        self.load.cache.get_or_make(key, make)
    }
}

/// The one of `known` that `wrong` is most likely a slip for.
pub fn nearest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let likeness = |name: &S| {
        (strsim::jaro_winkler(&wrong.to_lowercase(), &name.as_ref().to_lowercase()) * 100.0) as u32
    };
    known.into_iter().max_by_key(likeness).filter(|name| likeness(name) >= 82)
}

/// Suggests the nearest of `known`, or lists them.
pub fn suggest<S: AsRef<str>>(wrong: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<String> = known.into_iter().map(|name| name.as_ref().to_owned()).collect();
    match nearest(wrong, &known) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None if known.is_empty() => "define it first".to_owned(),
        None => format!("use one of: {}", known.join(", ")),
    }
}

/// Compiles settings given as JSON, for unit tests. The error holds the causes of the mistakes.
#[cfg(test)]
pub fn compile_for_test<S: serde::de::DeserializeOwned, T>(
    settings: serde_json::Value,
    compile: impl FnOnce(&S, &ConfigContext) -> Option<T>,
) -> Result<T, String> {
    let (files, cache) = (Files::default(), ReloadCache::default());
    let load = LoadSession::new(&files, &cache);
    let compiled = compile(&serde_json::from_value(settings).unwrap(), &load.context(Path::new("test.yaml")));
    let causes: Vec<String> = load.diagnostics.take().into_iter().map(|error| error.cause).collect();
    compiled.filter(|_| causes.is_empty()).ok_or_else(|| causes.join("; "))
}
