//! Gives each definition of a repeated YAML anchor a name of its own.
//!
//! An alias means the latest anchor of its name. After a second definition, serde_yaml gives it the next anchor of any name.

use std::borrow::Cow;
use std::collections::HashMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

/// Each takes a parse of the whole file.
const MAX_PROBES: usize = 256;
const SUFFIX: &str = "--redefined-";

#[derive(Debug, thiserror::Error)]
#[error("anchors that are defined more than once have over {MAX_PROBES} uses")]
pub struct TooManyUses;

/// An `&name` or `*name`, which may yet be part of a text or a comment.
struct Candidate<'a> {
    at: usize,
    name: &'a str,
    defines: bool,
}

pub fn make_unique(text: &str) -> Result<Cow<'_, str>, TooManyUses> {
    let mut suspects = candidates(text);
    keep_repeated(&mut suspects);
    // In a file that does not parse, everything would look like a token.
    if suspects.is_empty() || !parses(text) || are_all_text(text, &suspects) {
        return Ok(text.into());
    }
    if suspects.len() > MAX_PROBES {
        return Err(TooManyUses);
    }
    let (mut renamed, mut copied, mut definitions) = (String::new(), 0, HashMap::<&str, usize>::new());
    for token in suspects.iter().filter(|suspect| !are_all_text(text, std::slice::from_ref(suspect))) {
        let count = definitions.entry(token.name).or_default();
        *count += usize::from(token.defines);
        if *count > 1 {
            let end = token.at + 1 + token.name.len();
            renamed.extend([&text[copied..end], SUFFIX, &count.to_string()]);
            copied = end;
        }
    }
    Ok((renamed + &text[copied..]).into())
}

fn candidates(text: &str) -> Vec<Candidate<'_>> {
    let is_in_name = |character: char| character.is_ascii_alphanumeric() || matches!(character, '_' | '-');
    let marks = text.match_indices(['&', '*']).filter(|(at, _)| !text[..*at].ends_with(is_in_name));
    let found = marks.map(|(at, mark)| {
        let name = text[at + 1..].split(|character| !is_in_name(character)).next().unwrap_or_default();
        Candidate { at, name, defines: mark == "&" }
    });
    found.filter(|candidate| !candidate.name.is_empty()).collect()
}

fn keep_repeated(candidates: &mut Vec<Candidate>) {
    let mut definitions = HashMap::<&str, usize>::new();
    for candidate in candidates.iter().filter(|candidate| candidate.defines) {
        *definitions.entry(candidate.name).or_default() += 1;
    }
    candidates.retain(|candidate| definitions.get(candidate.name).is_some_and(|count| *count > 1));
}

/// No token can begin with `@`, while in a text or a comment it is as good as `&` or `*`.
fn are_all_text(text: &str, candidates: &[Candidate]) -> bool {
    let mut probe = text.to_owned();
    for candidate in candidates {
        probe.replace_range(candidate.at..=candidate.at, "@");
    }
    parses(&probe)
}

fn parses(text: &str) -> bool {
    serde_yaml::Deserializer::from_str(text).all(|document| IgnoredAny::deserialize(document).is_ok())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(text: &str) -> Value {
        serde_yaml::from_str(&make_unique(text).unwrap()).unwrap()
    }

    #[test]
    fn an_alias_means_the_latest_anchor_of_its_name() {
        assert_eq!(
            read("[&a 1, *a, &a 2, &b 3, *a, *b, &a 4, &b 5, *a, *b]"),
            json!([1, 1, 2, 3, 2, 3, 4, 5, 4, 5])
        );
    }

    #[test]
    fn texts_and_comments_stay_as_they_are() {
        let text = "- &a 1 # &a\n- &a 2\n- 'x &a *a'\n- x &a *a\n- |\n  &a\n- &b 3\n- *a";
        assert_eq!(read(text), json!([1, 2, "x &a *a", "x &a *a", "&a\n", 3, 2]));
        assert!(make_unique(&"- x &&a\n".repeat(2 * MAX_PROBES)).is_ok());
    }

    #[test]
    fn the_work_is_bounded() {
        assert!(make_unique(&"- &a 1\n".repeat(MAX_PROBES + 1)).is_err());
    }
}
