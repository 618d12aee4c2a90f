//! Who may serve which domain.

use std::collections::HashMap;

use bytestring::ByteString;

/// By a domain's key: `shop.example.com`, `.example.com` for a wildcard, and the empty string for any.
/// A key without namespaces is the platform's.
#[derive(Default)]
pub struct DomainOwners(HashMap<String, Vec<ByteString>>);

impl DomainOwners {
    pub fn give(&mut self, key: String, namespace: ByteString) {
        self.0.entry(key).or_default().push(namespace);
    }

    pub fn keep_for_platform(&mut self, key: String) {
        self.0.insert(key, Vec::new());
    }

    /// The keys that are given to some namespace.
    pub fn given(&self) -> impl Iterator<Item = &String> {
        self.0.iter().filter(|(_, namespaces)| !namespaces.is_empty()).map(|(key, _)| key)
    }

    /// The most specific entry that covers `key` decides, as it does for a request.
    pub fn owns(&self, namespace: &str, key: &str) -> bool {
        let nearest = covering(key).find_map(|key| self.0.get(key));
        nearest.is_some_and(|owners| owners.iter().any(|owner| owner == namespace))
    }

    /// `key` and then the wildcards that would serve it in its absence. None reaches past an entry.
    pub fn fallbacks<'k>(&self, key: &'k str) -> impl Iterator<Item = &'k str> {
        let nearest = covering(key).position(|key| self.0.contains_key(key));
        covering(key).take(nearest.unwrap_or(0) + 1)
    }

    /// Whether it owns `domain` and every name under it.
    pub fn owns_tree(&self, namespace: &str, domain: &str) -> bool {
        let below = format!(".{domain}");
        let mut carved_out = self.0.keys().filter(|key| key.ends_with(&below));
        self.owns(namespace, domain)
            && self.owns(namespace, &below)
            && carved_out.all(|key| self.owns(namespace, key))
    }
}

/// The keys that cover `key`, the most specific first.
pub fn covering(key: &str) -> impl Iterator<Item = &str> {
    let suffixes = key.match_indices('.').map(|(dot, _)| &key[dot..]);
    std::iter::once(key).chain(suffixes).chain([""])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners() -> DomainOwners {
        let mut owners = DomainOwners::default();
        for (key, namespace) in
            [(".a.test", "a"), ("a.test", "a"), (".b.a.test", "b"), (".c.test", "c"), ("c.test", "c")]
        {
            owners.give(key.into(), namespace.into());
        }
        owners.keep_for_platform("admin.a.test".into());
        owners
    }

    #[test]
    fn the_most_specific_entry_decides() {
        let owners = owners();
        for key in ["x.a.test", ".a.test", ".x.a.test", "b.a.test", "x.admin.a.test"] {
            assert!(owners.owns("a", key), "{key}");
        }
        for key in ["x.b.a.test", ".b.a.test", "admin.a.test", "xa.test", ".test", ""] {
            assert!(!owners.owns("a", key), "{key}");
        }
    }

    #[test]
    fn a_tree_with_another_owner_inside_is_not_owned() {
        let owners = owners();
        assert!(owners.owns_tree("c", "c.test") && owners.owns_tree("a", "x.a.test"));
        assert!(!owners.owns_tree("a", "a.test") && !owners.owns_tree("b", "b.a.test"));
    }
}
