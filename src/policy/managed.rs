//! The header names that no client may set.

use bytestring::ByteString;

use crate::load::ConfigContext;
use crate::request::is_same_header;

/// The header names of a host that only Doorward may set.
#[derive(Clone, Debug)]
pub struct ManagedHeaders {
    prefixes: Vec<ByteString>,
    pub names: Vec<ByteString>,
}

impl ManagedHeaders {
    pub fn compile(prefixes: Option<&[String]>, cx: &ConfigContext) -> Self {
        let prefixes = prefixes
            .map(|prefixes| cx.each(prefixes, |prefix, cx| cx.header_name(prefix.trim_end_matches('*'))));
        Self {
            prefixes: prefixes.unwrap_or_else(|| vec!["x-auth-".into(), "x-user-".into()]),
            names: Vec::new(),
        }
    }

    pub fn add(&mut self, name: &ByteString) {
        if !self.names.contains(name) {
            self.names.push(name.clone());
        }
    }

    /// Its names, and its prefixes with a `*`.
    pub fn describe(&self) -> Vec<String> {
        let prefixes = self.prefixes.iter().map(|prefix| format!("{prefix}*"));
        let mut all: Vec<_> = prefixes.chain(self.names.iter().map(ToString::to_string)).collect();
        all.sort();
        all
    }

    /// Those of `describe` that `other` would let a client send.
    pub fn not_covered_by(&self, other: &Self) -> impl Iterator<Item = String> {
        let is_covered = |name: &String| match name.strip_suffix('*') {
            Some(prefix) => other.prefixes.iter().any(|theirs| prefix.starts_with(&**theirs)),
            None => other.covers(name),
        };
        self.describe().into_iter().filter(move |name| !is_covered(name))
    }

    pub fn covers(&self, name: &str) -> bool {
        let has_prefix = |prefix: &ByteString| {
            name.get(..prefix.len()).is_some_and(|start| is_same_header(start, prefix))
                // gRPC-Web sends this because a browser may not set `user-agent`. It says nothing of the user.
                && !(name == "x-user-agent" && prefix == "x-user-")
        };
        self.prefixes.iter().any(has_prefix) || self.names.iter().any(|known| is_same_header(known, name))
    }
}
