//! The values that a refusing rule read. They are the request's, so only `explain` and `test` show them.

use indexmap::IndexSet;
use regex::Regex;
use serde_json::Value;

use crate::rule::{Attributes, Rule, Variable};

/// A string, which is passed over, or a name with its members and perhaps the `(` of a method.
const TOKEN: &str = r#"(?x)
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | \.\w+
    | \b(?<path> \w+ (?: \.\w+ | \["[^"\\]*"\] | \['[^'\\]*'\] | \[\d+\] )+ ) (?<call>\()?"#;
const MAX_SHOWN_BYTES: usize = 200;
const SECRET_WORDS: [&str; 6] = ["authorization", "cookie", "key", "password", "secret", "token"];

pub fn values_read(rule: &Rule, attributes: &Attributes) -> Vec<String> {
    paths(rule.source()).into_iter().filter_map(|path| describe(path, rule, attributes)).collect()
}

fn paths(source: &str) -> IndexSet<&str> {
    let Ok(token) = Regex::new(TOKEN) else { return IndexSet::new() };
    let paths = token.captures_iter(source).filter_map(|found| {
        let path = found.name("path")?.as_str();
        if found.name("call").is_some() { Some(path.rsplit_once('.')?.0) } else { Some(path) }
    });
    paths.collect()
}

/// `None` for a path that begins with no variable, such as a loop's.
fn describe(path: &str, whole: &Rule, attributes: &Attributes) -> Option<String> {
    let rule = Rule::restore(path).ok()?;
    // A file can be long, and can list other people.
    if let Some(name) = rule.reads().data().next() {
        return whole.entries_in(name).map(|count| format!("data.{name} is of size {count}"));
    }
    let variables = || rule.reads().variables();
    if !variables().any(Variable::is_input) {
        return None;
    }
    let Ok(value) = rule.value(attributes) else {
        return Some(format!("{path} has no value"));
    };
    // Explanations get pasted into tickets, so what may be a credential is left out.
    let is_from_client = variables().any(Variable::is_from_client);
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
