//! One request for each set of requests that two policies can tell apart.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexSet;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::policy::{Host, Pattern, Segment};

const MAX_PATHS: usize = 2_000_000;
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'#').add(b'%').add(b'/').add(b';').add(b'?').add(b'\\');

/// A domain for each one that is listed, and one that only each wildcard takes.
pub fn domains<'a>(written: impl Iterator<Item = &'a str>) -> IndexSet<String> {
    let written: IndexSet<String> =
        written.map(|domain| domain.trim_end_matches('.').to_ascii_lowercase()).collect();
    let sample = |domain: &String| match domain.strip_prefix('*') {
        Some("") => unlike("other", "", |sample| written.contains(sample)),
        Some(suffix) => unlike("any", suffix, |sample| written.contains(sample)),
        None => domain.clone(),
    };
    written.iter().map(sample).collect()
}

/// Those that any route names, and last one that none does.
pub fn methods<'a>(hosts: &[&'a Host]) -> (Vec<&'a str>, &'a str) {
    let routes = hosts.iter().flat_map(|host| host.routes());
    let named: IndexSet<&str> = routes.flat_map(|route| route.methods.named()).collect();
    let usual = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    let other = usual.into_iter().find(|method| !named.contains(method)).unwrap_or("OTHER");
    (named.into_iter().collect(), other)
}

pub fn paths(hosts: &[&Host]) -> Result<Vec<String>, String> {
    let patterns =
        hosts.iter().flat_map(|host| host.routes().map(|route| &route.pattern).chain(host.public_paths()));
    let mut paths = Vec::new();
    descend(String::new(), 0, &patterns.collect::<Vec<_>>(), &mut paths);
    if paths.len() > MAX_PATHS {
        return Err(format!("the routes overlap in over {MAX_PATHS} ways, too many to compare"));
    }
    Ok(paths)
}

/// `patterns` are those whose first `depth` segments match `path`.
fn descend(path: String, depth: usize, patterns: &[&Pattern], paths: &mut Vec<String>) {
    let (mut literals, mut params) = (BTreeMap::<&str, Vec<&Pattern>>::new(), Vec::new());
    let mut suffixes = BTreeSet::from([""]);
    for &pattern in patterns {
        match pattern.segments.get(depth) {
            Some(Segment::Literal(literal)) => literals.entry(literal).or_default().push(pattern),
            Some(Segment::Param { suffix, .. }) => {
                suffixes.insert(suffix);
                params.push(pattern);
            }
            None => {}
        }
    }
    paths.push(if path.is_empty() { "/".into() } else { path.clone() });
    if patterns.is_empty() || paths.len() > MAX_PATHS {
        return;
    }
    // The depth is in it, so that a parameter's value shows which segment it came from.
    let values = suffixes.iter().map(|suffix| {
        let is_taken = |sample: &str| {
            literals.contains_key(sample)
                || suffixes.iter().any(|other| other.len() > suffix.len() && sample.ends_with(other))
        };
        unlike(&format!("x{}", depth + 1), suffix, is_taken)
    });
    for segment in values.chain(literals.keys().map(|literal| (*literal).to_owned())) {
        let mut matching = literals.get(&*segment).cloned().unwrap_or_default();
        matching.extend(params.iter().filter(|pattern| pattern.segments[depth].matches(&segment)));
        descend(format!("{path}/{}", utf8_percent_encode(&segment, ENCODED)), depth + 1, &matching, paths);
    }
}

/// `start` and `end`, with whatever between them makes a text that is not taken.
pub fn unlike(start: &str, end: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let fillers = std::iter::once(String::new()).chain((0..).map(|number: u64| format!("-{number}")));
    let letters = ('a'..='z').chain('\u{4E00}'..).map(String::from);
    let fillers = fillers.zip(letters).flat_map(|(number, letter)| [number, letter]);
    fillers.map(|filler| format!("{start}{filler}{end}")).find(|sample| !is_taken(sample)).unwrap_or_default()
}
