//! The methods that a route takes.

use crate::load::ConfigContext;

/// `None` is every method.
#[derive(Clone, Default)]
pub struct Methods(pub Option<Vec<String>>);

impl Methods {
    pub fn compile(written: Option<&[String]>, cx: &ConfigContext) -> Self {
        Self(written.map(|written| compile_methods(written, cx)))
    }

    pub fn has(&self, method: &str) -> bool {
        self.0.as_ref().is_none_or(|methods| methods.iter().any(|known| known == method))
    }

    pub fn overlap(&self, other: &Self) -> bool {
        self.0.as_ref().is_none_or(|methods| methods.iter().any(|method| other.has(method)))
    }

    pub fn named(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flatten().map(String::as_str)
    }
}

fn compile_methods(written: &[String], cx: &ConfigContext) -> Vec<String> {
    const KNOWN: [&str; 19] = [
        "GET",
        "HEAD",
        "POST",
        "PUT",
        "PATCH",
        "DELETE",
        "OPTIONS",
        "CONNECT",
        "TRACE",
        "QUERY",
        "PURGE",
        "PROPFIND",
        "PROPPATCH",
        "MKCOL",
        "COPY",
        "MOVE",
        "LOCK",
        "UNLOCK",
        "REPORT",
    ];
    if written.is_empty() {
        cx.error("`methods` is empty", "remove it to take every method");
    }
    // A misspelt method would leave the real one without this route's rules.
    let mut methods = cx.each(written, |method, cx| match method.to_ascii_uppercase() {
        method if KNOWN.contains(&method.as_str()) => Some(method),
        _ => cx.fail(format!("{method:?} is not an HTTP method"), crate::load::suggest(method, KNOWN)),
    });
    methods.extend(methods.iter().any(|method| method == "GET").then(|| "HEAD".to_owned()));
    methods
}
