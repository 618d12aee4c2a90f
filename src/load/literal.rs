//! Warnings for another product's syntax, which here is plain text.

use std::sync::LazyLock;

use regex::Regex;

use super::ConfigContext;

/// `{name}` and `{{ .Name }}`, Envoy's `%REQ(name)%`, and nginx's `=$name`.
static PLACEHOLDER: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"\{[^{}"]+\}|%[A-Z_]{3,}(\(.*\))?%|=\$[a-z_]+|\$(request_)?uri\b"#).ok());

impl ConfigContext<'_> {
    /// The URL is not quoted, since it may be a secret.
    pub fn warn_of_placeholder(&self, url: &str, fix: &str) {
        let has_one = |pattern: &Regex| pattern.is_match(url);
        if url.contains(['{', '%', '$']) && PLACEHOLDER.as_ref().is_some_and(has_one) {
            self.warn("this URL seems to have a placeholder, but nothing is filled in", fix);
        }
    }

    /// For what is also valid in a path, such as `/health$`. OData's `/$metadata` and `/Items(1)` are spared.
    pub fn warn_of_regex(&self, path: &str) {
        let is_regex = |segment: &str| {
            segment.ends_with('$')
                || segment.contains(".+")
                || (segment.starts_with('(') && segment.ends_with(')'))
        };
        if path.split('/').any(is_regex) {
            self.warn(
                format!("{path:?} looks like a regular expression, but matches only that very text"),
                "a path is exact, apart from `{name}` and a final `/*`; percent-encode a character that is meant",
            );
        }
    }
}
