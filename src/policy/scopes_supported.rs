//! The scopes that MCP clients ask for, where a provider names them otherwise than its tokens do.

use indexmap::IndexSet;

use crate::load::ConfigContext;

pub struct ScopesSupported(Vec<String>);

impl ScopesSupported {
    pub fn compile(scopes: &[String], cx: &ConfigContext) -> Self {
        let is_allowed = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\');
        Self(cx.each(scopes, |scope, cx| {
            if scope.is_empty() || !scope.bytes().all(is_allowed) {
                return cx.fail(
                    format!("{scope:?} is not a scope"),
                    "list each one apart, without spaces or quotes",
                );
            }
            Some(scope.clone())
        }))
    }

    /// What to ask for to get a token with the `needed` scopes. Entra gives `x` to one who asks for
    /// `api://app/x`, so a prefix that the list puts before one needed scope goes before the others too.
    pub fn to_ask_for(&self, needed: &IndexSet<&str>) -> String {
        // It stands for every scope that the client was granted, and Entra refuses it beside another.
        if self.0.iter().any(|listed| listed.ends_with("/.default")) {
            return self.0.join(" ");
        }
        let prefix_of = |scope: &str| {
            let mut prefixes = self.0.iter().filter_map(|listed| listed.strip_suffix(scope));
            prefixes.find(|prefix| prefix.is_empty() || prefix.ends_with('/'))
        };
        let of_entra = self.0.iter().find(|listed| listed.starts_with("api://"));
        let of_entra = of_entra.and_then(|listed| listed.get(..=listed.rfind('/')?));
        let prefix = needed.iter().find_map(|scope| prefix_of(scope)).or(of_entra).unwrap_or_default();
        let unlisted =
            needed.iter().filter(|scope| prefix_of(scope).is_none()).map(|scope| format!("{prefix}{scope}"));
        self.0.iter().cloned().chain(unlisted).collect::<Vec<_>>().join(" ")
    }
}
