//! Reads a YAML file into a plain tree, with `${NAME}` filled in.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_yaml::Value as Yaml;

use super::shape::{self, Repair};
use crate::digest::Digest;
use crate::load::{ConfigContext, Diagnostic, LoadSession, Step, decode_text};

/// What a key without a value means.
#[derive(Clone, Copy, PartialEq)]
pub enum Nulls {
    /// A mistake: `require:` with its rule lost to indentation must not mean "no rule".
    Refuse,
    Keep,
}

/// A file read as `T`. To find every mistake, wrong parts are reported and then mended or dropped.
pub struct Document<T> {
    pub path: PathBuf,
    pub value: T,
    /// What `value` was read from.
    pub tree: Value,
    pub digest: Digest,
    repairs: Vec<Repair>,
}

impl<T: DeserializeOwned> Document<T> {
    pub fn read(path: &Path, nulls: Nulls, load: &LoadSession) -> Option<Self> {
        let cx = load.context(path);
        let mut documents = read_all(path, load)?;
        if documents.len() != 1 {
            return if documents.is_empty() {
                cx.fail("the file holds no settings", "`doorward init` writes an example")
            } else {
                cx.fail("the file holds several YAML documents", "give each a file of its own")
            };
        }
        Self::of_yaml(documents.pop()?, path, nulls, load)
    }

    /// Settings that did not come as a file of their own. Mistakes are reported under `path`.
    pub fn of_json(json: &Value, path: &Path, load: &LoadSession) -> Option<Self> {
        Self::of_yaml(from_json(json), path, Nulls::Refuse, load)
    }

    fn of_yaml(yaml: Yaml, path: &Path, nulls: Nulls, load: &LoadSession) -> Option<Self> {
        let cx = load.context(path);
        let mut reader =
            Reader { cx: &cx, nulls, path: Vec::new(), from_environment: Vec::new(), repairs: Vec::new() };
        let mut tree = reader.convert(yaml)?;
        let digest = Digest::of(tree.to_string());
        let Reader { mut repairs, from_environment, .. } = reader;
        let value = shape::fit(&mut tree, &from_environment, &mut repairs, &cx)?;
        Some(Self { path: path.to_owned(), value, tree, digest, repairs })
    }
}

impl<T> Document<T> {
    pub fn is_whole(&self) -> bool {
        self.repairs.is_empty()
    }

    /// The names that were dropped from the map under a top-level key.
    pub fn dropped_under(&self, key: &str) -> Vec<String> {
        let name = |repair: &Repair| match (repair.path.as_slice(), &repair.renamed_to) {
            ([Step::Key(parent), Step::Key(name)], None) if parent == key => Some(name.clone()),
            _ => None,
        };
        self.repairs.iter().filter_map(name).collect()
    }

    /// Puts mistakes found in the mended tree in the file's own terms, less those that the mending caused.
    pub fn restate(&self, diagnostics: &mut Vec<Diagnostic>) {
        diagnostics.retain_mut(|error| {
            if error.file != self.path {
                return true;
            }
            let lost_a_key = |repair: &Repair| {
                repair.renamed_to.is_none()
                    && repair.path.split_last().is_some_and(|(_, parent)| parent == error.path)
            };
            let is_caused = self.repairs.iter().any(lost_a_key);
            error.path = shape::original(&error.path, &self.repairs);
            !is_caused
        });
    }
}

pub fn read_text(path: &Path, load: &LoadSession) -> Option<String> {
    let cx = load.context(path);
    let bytes = load.files.read(path).map_err(|error| format!("cannot read it: {error}"));
    let bytes = cx.check(bytes, "check the path; `doorward init` writes a first policy")?;
    decode_text(&bytes)
        .map_err(|error| {
            cx.error_at(Some((error.line, 1)), "this is not UTF-8 or UTF-16 text", "save the file as UTF-8")
        })
        .ok()
}

/// The file's documents, less empty ones.
pub fn read_all(path: &Path, load: &LoadSession) -> Option<Vec<Yaml>> {
    Some(read_numbered(path, load)?.into_iter().map(|(_, document)| document).collect())
}

/// The same, each with its place among all of the file's.
pub fn read_numbered(path: &Path, load: &LoadSession) -> Option<Vec<(usize, Yaml)>> {
    let text = read_text(path, load)?;
    let text =
        load.context(path).check(super::anchors::make_unique(&text), "give each anchor a name of its own")?;
    let parse = |document| Yaml::deserialize(document).and_then(|mut yaml| yaml.apply_merge().map(|()| yaml));
    match serde_yaml::Deserializer::from_str(&text).map(parse).collect::<Result<Vec<_>, _>>() {
        Ok(documents) => {
            Some(documents.into_iter().enumerate().filter(|(_, document)| !document.is_null()).collect())
        }
        Err(error) => {
            report_syntax(&error, &text, &load.context(path));
            None
        }
    }
}

/// Not by serde, to which a JSON number of any precision is a map.
pub fn from_json(json: &Value) -> Yaml {
    match json {
        Value::Null => Yaml::Null,
        Value::Bool(truth) => Yaml::Bool(*truth),
        Value::Number(number) => Yaml::Number(number.to_string().parse().unwrap_or(f64::NAN.into())),
        Value::String(text) => text.as_str().into(),
        Value::Array(items) => items.iter().map(from_json).collect(),
        Value::Object(members) => Yaml::Mapping(
            members.iter().map(|(key, value)| (key.as_str().into(), from_json(value))).collect(),
        ),
    }
}

fn report_syntax(error: &serde_yaml::Error, text: &str, cx: &ConfigContext) {
    let position = error.location().map(|at| (at.line(), at.column()));
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    if let Some((_, key)) = cause.split_once("duplicate entry with key ") {
        let key = key.trim_matches('"');
        let position = second_key(text, key, position.unwrap_or((1, 1))).or(position);
        return cx.error_at(position, format!("`{key}` is given twice"), "keep one, or join them in a list");
    }
    let line = position.and_then(|(line, _)| text.lines().nth(line.saturating_sub(1))).unwrap_or_default();
    // A no-break space is text to YAML, so the error may come lines later.
    let no_break =
        (1..).zip(text.lines()).find(|(_, line)| line.starts_with('\u{A0}') || line.contains(":\u{A0}"));
    if let Some((number, _)) = no_break {
        return cx.error_at(
            Some((number, 1)),
            "this line has a no-break space",
            "replace it with a plain space",
        );
    }
    let fix = match () {
        () if line.contains('\t') => "indent with spaces, not tabs",
        () if line.starts_with("```") => "remove this Markdown fence",
        () if line.contains(['*', '"', '{', '!', '&', '?']) => {
            "put a rule, a wildcard or a path with braces in single quotes"
        }
        () => "check the indentation and the quotes near here",
    };
    cx.error_at(position, format!("this is not valid YAML: {cause}"), fix);
}

/// serde_yaml places a repeated key at the start of its map. A block map's keys all stand in that column.
fn second_key(text: &str, key: &str, (start, column): (usize, usize)) -> Option<(usize, usize)> {
    let is_key = |line: &str| {
        let rest = line.get(column.saturating_sub(1)..).and_then(|rest| rest.strip_prefix(key));
        rest.is_some_and(|rest| rest.starts_with(':'))
    };
    let lines = (1..).zip(text.lines()).skip(start.saturating_sub(1));
    lines.filter(|(_, line)| is_key(line)).nth(1).map(|(number, _)| (number, column))
}

struct Reader<'a> {
    cx: &'a ConfigContext<'a>,
    nulls: Nulls,
    path: Vec<Step>,
    from_environment: Vec<Vec<Step>>,
    repairs: Vec<Repair>,
}

impl Reader<'_> {
    fn convert(&mut self, yaml: Yaml) -> Option<Value> {
        match yaml {
            Yaml::Null if self.nulls == Nulls::Keep => Some(Value::Null),
            Yaml::Null => self.fail(
                &match self.path.last() {
                    Some(Step::Key(key)) => format!("`{key}` has no value"),
                    _ => "this item has no value".into(),
                },
                "give it one (`{}` for an empty map), check the indentation below it, or remove it",
            ),
            Yaml::Bool(truth) => Some(truth.into()),
            Yaml::Number(number) => number
                .to_string()
                .parse()
                .ok()
                .or_else(|| self.fail("this is not a finite number", "put it in quotes")),
            Yaml::String(text) if text.contains("${") => self.expand(&text).map(Value::String),
            Yaml::String(text) => Some(text.into()),
            Yaml::Tagged(_) => self
                .fail("YAML reads a value that starts with `!` as a tag", "put the value in single quotes"),
            Yaml::Sequence(items) => {
                let mut kept = Vec::with_capacity(items.len());
                for item in items {
                    let converted = self.child(Step::Index(kept.len()), item);
                    kept.extend(converted);
                }
                Some(kept.into())
            }
            Yaml::Mapping(members) => {
                let members = members.into_iter().filter_map(|(key, value)| {
                    let key = match key {
                        Yaml::String(key) => key,
                        other => serde_yaml::to_string(&other).unwrap_or_default().trim().to_owned(),
                    };
                    Some((key.clone(), self.child(Step::Key(key), value)?))
                });
                Some(Value::Object(members.collect()))
            }
        }
    }

    fn child(&mut self, step: Step, yaml: Yaml) -> Option<Value> {
        self.path.push(step);
        let converted = self.convert(yaml);
        if converted.is_none() {
            self.repairs.push(Repair { path: self.path.clone(), renamed_to: None });
        }
        self.path.pop();
        converted
    }

    /// `${NAME:-text}` gives a default, and `$${` is a literal `${`.
    fn expand(&mut self, text: &str) -> Option<String> {
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                expanded.extend([before, "${"]);
                rest = after;
                continue;
            }
            if self.cx.namespace().is_some() {
                return self.fail(
                    "a resource reads no environment variable",
                    "write the value, or $${ for the text itself",
                );
            }
            let Some((inside, after)) = after.split_once('}') else {
                return self.fail("`${` is not closed", "write ${NAME}, or $${ for the text itself");
            };
            let (name, default) = inside
                .split_once(":-")
                .map_or((inside, None), |(name, default)| (name, Some(default.to_owned())));
            let Some(value) = std::env::var(name).ok().filter(|value| !value.is_empty()).or(default) else {
                return self.fail(
                    &format!("the environment variable {name} is not set"),
                    &format!("set it, or give a default: ${{{name}:-VALUE}}"),
                );
            };
            expanded.extend([before, &value]);
            rest = after;
        }
        self.from_environment.push(self.path.clone());
        expanded.push_str(rest);
        self.cx.note_expansion(text, &expanded);
        Some(expanded)
    }

    fn fail<T>(&self, cause: &str, fix: &str) -> Option<T> {
        self.cx.follow(shape::original(&self.path, &self.repairs)).fail(cause, fix)
    }
}
