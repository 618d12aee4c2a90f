//! Shows the values that a refusing rule read.

use indexmap::IndexSet;
use regex::Regex;
use serde_json::Value;

use crate::engine::applicable::Operation;
use crate::engine::pipeline::Check;
use crate::rule::{Attributes, Rule};

/// A string, which is passed over, or a variable with its members and perhaps the `(` of a method.
const TOKEN: &str = r#"(?x)
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | \.\w+
    | \b(?<path> (?:claims|request|identity|mcp) (?: \.\w+ | \["[^"\\]*"\] | \['[^'\\]*'\] | \[\d+\] )+ ) (?<call>\()?"#;
const MAX_SHOWN_BYTES: usize = 200;
const SECRET_WORDS: [&str; 6] = ["authorization", "cookie", "key", "password", "secret", "token"];

impl Check<'_> {
    /// Does nothing outside a rehearsal: these values are the request's, and stay out of the log.
    pub(in crate::engine) fn show_reads(&mut self, rule: &Rule, operation: &Operation) {
        if self.env.simulation.is_none() {
            return;
        }
        for path in paths(rule.source()) {
            self.record
                .show("value", || describe(path, &self.state.attributes_of(operation)).unwrap_or_default());
        }
    }
}

fn paths(source: &str) -> IndexSet<&str> {
    let Ok(token) = Regex::new(TOKEN) else { return IndexSet::new() };
    let paths = token.captures_iter(source).filter_map(|found| {
        let path = found.name("path")?.as_str();
        if found.name("call").is_some() { Some(path.rsplit_once('.')?.0) } else { Some(path) }
    });
    paths.collect()
}

fn describe(path: &str, attributes: &Attributes) -> Option<String> {
    let Ok(value) = Rule::restore(path).ok()?.value(attributes) else {
        return Some(format!("{path} has no value"));
    };
    // Explanations get pasted into tickets, so what may be a credential is left out.
    let is_from_client = path.starts_with("request") || path.starts_with("mcp");
    let is_secret = is_from_client && SECRET_WORDS.iter().any(|word| path.to_lowercase().contains(word));
    let text = match value {
        _ if is_secret => "(hidden)".into(),
        Value::Object(members) if is_from_client => {
            format!("a map of {}", Value::from_iter(members.keys().cloned()))
        }
        value => value.to_string(),
    };
    let shown = &text[..text.floor_char_boundary(MAX_SHOWN_BYTES)];
    Some(format!("{path} is {shown}{}", if shown.len() < text.len() { "…" } else { "" }))
}
