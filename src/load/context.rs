//! One attempt to load a policy, and a place in its files.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use bytestring::ByteString;
use ipnet::IpNet;
use secrecy::SecretString;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{
    Confinement, Detail, Files, Fingerprint, Namespace, Period, ReloadCache, Size, WantedDetails, decode_text,
};
use crate::telemetry::metrics::Metrics;

/// One step from the top of a file toward a value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Step {
    Key(String),
    Index(usize),
}

/// Something wrong in a policy, with where it is and what would mend it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Diagnostic {
    pub file: PathBuf,
    pub path: Vec<Step>,
    /// Line and column, when they are known without following `path`.
    pub position: Option<(usize, usize)>,
    pub cause: String,
    pub fix: String,
}

/// What all the loads of one engine share.
#[derive(Default)]
pub struct LoadEnv {
    pub cache: ReloadCache,
    pub metrics: Arc<Metrics>,
    pub wanted: Arc<WantedDetails>,
    /// For `doorward test`: every call to another service fails.
    pub is_offline: bool,
    /// The policy will answer a gateway, and not one command.
    pub is_serving: bool,
    /// For `routes` and `diff`.
    pub transcript: Option<super::Transcript>,
    /// For `--skip-missing-secrets`.
    pub missing_secrets: Option<super::MissingSecrets>,
}

/// One attempt to load a policy.
pub struct LoadSession<'a> {
    pub files: &'a Files,
    pub env: &'a LoadEnv,
    pub diagnostics: RefCell<Vec<Diagnostic>>,
    pub warnings: RefCell<Vec<Diagnostic>>,
    /// The `data` that the rules of this load, and of no other, can read. Its type is the `rule` module's.
    pub data: OnceCell<Box<dyn Any>>,
    looping_rules: Cell<usize>,
    confinement: Option<Confinement<'a>>,
}

impl<'a> LoadSession<'a> {
    pub fn new(files: &'a Files, env: &'a LoadEnv) -> Self {
        Self {
            files,
            env,
            diagnostics: RefCell::default(),
            warnings: RefCell::default(),
            data: OnceCell::new(),
            looping_rules: Cell::new(0),
            confinement: None,
        }
    }

    /// Makes it the load of one of a namespace's resources.
    pub fn confined(self, confinement: Confinement<'a>) -> Self {
        Self { confinement: Some(confinement), ..self }
    }

    pub fn context(&'a self, file: &'a Path) -> ConfigContext<'a> {
        self.context_in(file, &Value::Null)
    }

    /// The top of a file whose content is `tree`.
    pub fn context_in(&'a self, file: &'a Path, tree: &'a Value) -> ConfigContext<'a> {
        let cx = ConfigContext { load: self, file, tree, path: Vec::new() };
        if let Some(transcript) = &self.env.transcript {
            transcript.note_tree(cx.origin(), tree);
        }
        cx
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
    /// The namespace whose resource this is. `None` in the platform's own files.
    pub fn namespace(&self) -> Option<&Arc<Namespace>> {
        self.load.confinement.map(|confinement| confinement.namespace)
    }

    pub(super) fn confinement(&self) -> Option<Confinement<'_>> {
        self.load.confinement
    }

    pub fn path(&self) -> &[Step] {
        &self.path
    }

    pub fn count_looping_rule(&self) {
        self.load.looping_rules.update(|count| count + 1);
    }

    /// How many rules with a loop this load has compiled so far. Its growth tells which settings have one.
    pub fn looping_rules(&self) -> usize {
        self.load.looping_rules.get()
    }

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
        self.load.diagnostics.borrow_mut().push(self.diagnostic(position, cause, fix));
    }

    /// Reports what loads and works as written, and is likely not what was meant.
    pub fn warn(&self, cause: impl Display, fix: impl Display) {
        self.load.warnings.borrow_mut().push(self.diagnostic(None, cause, fix));
    }

    fn diagnostic(
        &self,
        position: Option<(usize, usize)>,
        cause: impl Display,
        fix: impl Display,
    ) -> Diagnostic {
        Diagnostic {
            file: self.file.to_owned(),
            path: self.path.clone(),
            position,
            cause: cause.to_string(),
            fix: fix.to_string(),
        }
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
        let most = if self.namespace().is_some() { most.min(super::namespace::MAX_SIZE) } else { most };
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
            // Either can reach the cookies of other domains.
            Ok(name) if self.namespace().is_some() && (name == "set-cookie" || name == "clear-site-data") => {
                self.fail(format!("a namespace may not use `{name}` here"), "have the application send it")
            }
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

    /// Reads a file or, for a namespace, a Secret's key. When it changes, the policy is loaded again.
    pub fn bytes(&self, path: &Path) -> Option<Bytes> {
        let bytes = self.read(path)?;
        if let Some(transcript) = &self.load.env.transcript {
            transcript.note_file(self.origin(), &self.path, &bytes);
        }
        Some(bytes)
    }

    pub(super) fn origin(&self) -> super::Origin {
        (self.namespace().map(|namespace| namespace.name.to_string()), self.file.to_owned())
    }

    fn read(&self, path: &Path) -> Option<Bytes> {
        if let Some(confinement) = self.load.confinement {
            return confinement.read(path, self);
        }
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
        match self.stand_in(path).or_else(|| self.text(path))?.trim() {
            "" => self.fail(format!("{} is empty", path.display()), "put the secret in it"),
            secret => Some(secret.into()),
        }
    }

    /// The value that a running policy made under this fingerprint, or else a new one. A namespace finds only its own.
    pub fn reuse<T: Send + Sync + 'static>(&self, key: Fingerprint, make: impl FnOnce() -> T) -> Arc<T> {
        let key = match self.namespace().map(Arc::as_ref) {
            Some(Namespace { name, reach, .. }) => {
                key.and(name).and(format!("{:?}", (&reach.networks, &reach.sockets)))
            }
            None => key,
        };
        self.load.env.cache.get_or_make(key, make)
    }

    /// A bound that holds for the whole platform, or for one namespace, across reloads.
    pub fn semaphore(&self, name: &str, permits: usize) -> Arc<Semaphore> {
        self.reuse(Fingerprint::of(&name), || Semaphore::new(permits))
    }

    pub fn data<T: Any>(&self) -> Option<&T> {
        self.load.data.get()?.downcast_ref()
    }

    /// Notes that a gateway must find this out about each request.
    pub fn want(&self, detail: Detail) {
        self.load.env.wanted.add(detail);
    }

    pub fn metrics(&self) -> &Arc<Metrics> {
        &self.load.env.metrics
    }

    pub fn is_offline(&self) -> bool {
        self.load.env.is_offline
    }

    pub(super) fn env(&self) -> &LoadEnv {
        self.load.env
    }

    /// What the file has at this place.
    pub(super) fn written(&self) -> &Value {
        self.path.iter().fold(self.tree, |value, step| match step {
            Step::Key(key) => &value[key],
            // One bare value stands for a list of it.
            Step::Index(index) => value.get(index).unwrap_or(value),
        })
    }
}
