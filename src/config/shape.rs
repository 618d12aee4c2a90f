//! Fits a tree to its type. serde stops at the first mistake, so each is reported and mended in turn.

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_path_to_error::Segment;

use crate::load::{ConfigContext, Step, nearest, suggest};

const MAX_DIAGNOSTICS: usize = 100;
/// Each repair reads the whole tree again, while other namespaces' changes wait.
const MAX_NAMESPACE_DIAGNOSTICS: usize = 20;
const MAX_QUOTED_BYTES: usize = 60;

/// A part of the tree that was dropped or renamed. The path is as the tree stood just before.
pub struct Repair {
    pub path: Vec<Step>,
    pub renamed_to: Option<String>,
}

pub fn fit<T: DeserializeOwned>(
    tree: &mut Value,
    from_environment: &[Vec<Step>],
    repairs: &mut Vec<Repair>,
    cx: &ConfigContext,
) -> Option<T> {
    let most = if cx.namespace().is_some() { MAX_NAMESPACE_DIAGNOSTICS } else { MAX_DIAGNOSTICS };
    for _ in 0..most + from_environment.len() {
        let error = match serde_path_to_error::deserialize(&*tree) {
            Ok(value) => return Some(value),
            Err(error) => error,
        };
        let mut path: Vec<Step> = error.path().iter().filter_map(step).collect();
        let message = error.into_inner().to_string();
        let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
        let is_secret = from_environment.contains(&path);
        let mut renamed_to = None;
        let (cause, fix) = match quoted.split_first() {
            // Where a rule may be text or a map, one with `: ` in it reads as a map.
            Some((wrong, _)) if message.starts_with("unknown field") && wrong.contains(['?', '"', '(']) => {
                path.pop_if(|last| *last == Step::Key((*wrong).to_owned()));
                mismatch(", expected a string", &path, at(tree, &path).map(|value| &*value))
            }
            Some((wrong, known)) if message.starts_with("unknown field") => {
                let key = Step::Key((*wrong).to_owned());
                if path.last() != Some(&key) {
                    path.push(key);
                }
                renamed_to = nearest(wrong, known).map(|name| (*name).to_owned());
                (format!("unknown key `{wrong}`"), suggest(wrong, known))
            }
            Some((wrong, known)) if message.starts_with("unknown variant") && !is_secret => {
                (format!("unknown value `{wrong}`"), suggest(wrong, known))
            }
            Some((key, _)) if message.starts_with("missing field") => {
                (format!("`{key}` is missing"), format!("add `{key}` here"))
            }
            _ if is_secret && retype(tree, &path) => continue,
            _ => mismatch(&message, &path, at(tree, &path).map(|value| &*value).filter(|_| !is_secret)),
        };
        let lost_key = |key: &&str| {
            repairs
                .iter()
                .any(|repair| repair.path.split_last() == Some((&Step::Key((*key).to_owned()), &path)))
        };
        if !(message.starts_with("missing field") && quoted.iter().any(lost_key)) {
            cx.follow(original(&path, repairs)).error(cause, fix);
        }
        let renamed_to = mend(tree, &path, renamed_to)?;
        repairs.push(Repair { path, renamed_to });
    }
    None
}

/// Where something in the mended tree stands in the file.
pub fn original(path: &[Step], repairs: &[Repair]) -> Vec<Step> {
    let mut path = path.to_vec();
    for repair in repairs.iter().rev() {
        let Some((mended, parent)) = repair.path.split_last().filter(|(_, parent)| path.starts_with(parent))
        else {
            continue;
        };
        match (path.get_mut(parent.len()), mended) {
            (Some(Step::Index(index)), Step::Index(dropped)) if *index >= *dropped => *index += 1,
            (Some(Step::Key(key)), Step::Key(written)) if Some(&*key) == repair.renamed_to.as_ref() => {
                key.clone_from(written)
            }
            _ => {}
        }
    }
    path
}

fn step(segment: &Segment) -> Option<Step> {
    match segment {
        Segment::Seq { index } => Some(Step::Index(*index)),
        Segment::Map { key } => Some(Step::Key(key.clone())),
        _ => None,
    }
}

/// `found` is `None` for a value from the environment, which may be a secret.
fn mismatch(message: &str, path: &[Step], found: Option<&Value>) -> (String, String) {
    let expected = message.rsplit_once(", expected ").map_or("u64", |(_, expected)| expected);
    let expected = match expected {
        _ if expected.starts_with("struct ") || expected == "a map" => "a map of `key: value` lines",
        _ if expected.starts_with("enum ") || expected == "string or map" => "one of this key's named values",
        _ if expected.contains("nonzero") => "a whole number above zero",
        "u16" | "u32" | "u64" | "usize" => "a whole number in range",
        "a boolean" => "true or false",
        "path string" => "a string",
        other => other,
    };
    let fix = match found {
        Some(Value::Array(_)) if expected == "a string" => "write one string, not a list".to_owned(),
        Some(Value::String(text)) if expected.contains("number") && text.parse::<u64>().is_ok() => {
            "remove the quotes".to_owned()
        }
        Some(Value::Object(members)) if members.keys().any(|key| is_word(key)) => format!("write {expected}"),
        Some(_) if expected.starts_with("a string") => "put it in single quotes".to_owned(),
        _ => format!("write {expected}"),
    };
    let place = match path {
        [.., Step::Key(key)] => format!("`{key}`"),
        [.., Step::Key(key), Step::Index(_)] => format!("an item of `{key}`"),
        [] => "the whole file".into(),
        _ => "this item".into(),
    };
    let found = match found {
        None => "the value that the environment gives it".into(),
        Some(Value::Array(_)) => "a list".into(),
        Some(Value::Object(_)) => "a map".into(),
        Some(Value::String(text)) if text.len() > MAX_QUOTED_BYTES || path.is_empty() => "text".into(),
        Some(scalar) => scalar.to_string(),
    };
    (format!("{place} cannot be {found}"), fix)
}

/// Text with a colon in it reads as a map too, but its first part is seldom one plain word.
fn is_word(key: &str) -> bool {
    key.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'))
}

fn at<'a>(tree: &'a mut Value, path: &[Step]) -> Option<&'a mut Value> {
    path.iter().try_fold(tree, |value, step| match step {
        Step::Key(key) => value.get_mut(key),
        Step::Index(index) => value.get_mut(index),
    })
}

/// The environment holds only text, so there `"5"` may stand for 5.
fn retype(tree: &mut Value, path: &[Step]) -> bool {
    let Some(value) = at(tree, path) else { return false };
    let typed = value
        .as_str()
        .and_then(|text| text.parse::<Value>().ok())
        .filter(|typed| typed.is_number() || typed.is_boolean());
    typed.map(|typed| *value = typed).is_some()
}

/// Drops the value, or moves it to the key that was likely meant. Gives that key if it did.
fn mend(tree: &mut Value, path: &[Step], rename_to: Option<String>) -> Option<Option<String>> {
    let (last, parent) = path.split_last()?;
    match (at(tree, parent)?, last) {
        (Value::Array(items), Step::Index(index)) if *index < items.len() => {
            Some(items.remove(*index)).map(|_| None)
        }
        (Value::Object(members), Step::Key(key)) => {
            let value = members.shift_remove(key)?;
            let rename_to = rename_to.filter(|name| !members.contains_key(name));
            members.extend(rename_to.clone().map(|name| (name, value)));
            Some(rename_to)
        }
        _ => None,
    }
}
