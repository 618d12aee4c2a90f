//! Reads the files of `data`: YAML, JSON, or one value on each line.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use serde_yaml::Value as Yaml;
use unicode_normalization::is_nfc;

use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, LoadSession, decode_text};
use crate::rule::Dataset;

/// What an editor or a web page leaves around a value, and nobody can see.
const INVISIBLE: [char; 5] = ['\u{FEFF}', '\u{200B}', '\u{200E}', '\u{200F}', '\u{2060}'];

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DataSettings {
    /// A list or a table. The policy is loaded again when it changes.
    file: PathBuf,
    /// By default `json` for .json, `yaml` for .yaml and .yml, and else `lines`.
    format: Option<Format>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    Json,
    Yaml,
    /// One string on each line, with `#` comments.
    Lines,
}

/// It never quotes a line, since the file may list people or keys.
struct Mistake {
    cause: String,
    fix: &'static str,
}

fn mistake(cause: impl ToString, fix: &'static str) -> Mistake {
    Mistake { cause: cause.to_string(), fix }
}

impl DataSettings {
    pub fn compile(&self, name: &str, cx: &ConfigContext) -> Option<Arc<Dataset>> {
        let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        if !is_word || !name.starts_with(|first: char| !first.is_ascii_digit()) {
            return cx.fail(format!("a rule cannot write `data.{name}`"), "use letters, digits and `_`");
        }
        let cx = cx.key("file");
        let (format, text) = (self.format(&cx)?, cx.text(&self.file)?);
        if let Some(Mistake { cause, fix }) = format.lookalike(&text) {
            cx.warn(format!("{}: {cause}", self.file.display()), fix);
        }
        let made_from = Fingerprint::of(&format).and(&text);
        let mut found = None;
        let dataset = cx.reuse(made_from.clone(), || match format.parse(&text) {
            Ok(content) => Dataset::new(content, made_from.finish()),
            Err(mistake) => {
                found = Some(mistake);
                Dataset::new(Value::Null, Digest::default())
            }
        });
        match found {
            Some(Mistake { cause, fix }) => cx.fail(format!("{}: {cause}", self.file.display()), fix),
            None => Some(dataset),
        }
    }

    fn format(&self, cx: &ConfigContext) -> Option<Format> {
        let extension = self.file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        self.format.or_else(|| match extension.as_str() {
            "json" => Some(Format::Json),
            "yaml" | "yml" => Some(Format::Yaml),
            "csv" | "tsv" => cx.fail(
                "a file of columns cannot be read",
                "save a table as JSON or YAML; for one column without a heading, add `format: lines`",
            ),
            _ => Some(Format::Lines),
        })
    }
}

impl Format {
    fn parse(self, text: &str) -> Result<Value, Mistake> {
        if let Some(index) = text.lines().position(|line| line.starts_with("```")) {
            return Err(mistake(format!("line {} is a Markdown fence", index + 1), "remove it"));
        }
        let content = match self {
            Self::Lines => return lines(text),
            Self::Json if text.trim().is_empty() => Value::Null,
            Self::Json => json(text)?,
            Self::Yaml => yaml(text)?,
        };
        match content {
            Value::Array(_) | Value::Object(_) => Ok(content),
            Value::Null => {
                Err(mistake("it holds nothing", "write `[]` for an empty list, or `{}` for a table"))
            }
            _ => {
                Err(mistake("it is not a list or a table", "for one value on each line, add `format: lines`"))
            }
        }
    }

    /// A value that looks like what a token says and is not. It may be meant, so it is no mistake.
    fn lookalike(self, text: &str) -> Option<Mistake> {
        (1..).zip(text.lines()).filter(|(_, line)| !line.is_ascii()).find_map(|(number, line)| {
            let value = match self {
                Self::Lines => bare_value(line),
                Self::Yaml => without_comment(line),
                Self::Json => line,
            };
            let (found, fix) = if !is_nfc(value) {
                (
                    "an accent that is stored apart from its letter",
                    "type the value again, or save the file as NFC",
                )
            } else if value.contains(INVISIBLE) || value.contains('\u{A0}') {
                ("a no-break space or an invisible character", "type the value again")
            } else {
                return None;
            };
            Some(mistake(format!("line {number} has {found}, so it does not match the usual spelling"), fix))
        })
    }
}

fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || INVISIBLE.contains(&letter)
}

fn without_comment(line: &str) -> &str {
    let starts_comment = |(at, _): &(usize, &str)| line[..*at].chars().next_back().is_none_or(is_blank);
    line.match_indices('#').find(starts_comment).map_or(line, |(at, _)| &line[..at])
}

fn bare_value(line: &str) -> &str {
    without_comment(line).trim_matches(is_blank)
}

fn lines(text: &str) -> Result<Value, Mistake> {
    let mut values = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let value = bare_value(line);
        match misreading(value) {
            Some((cause, fix)) => return Err(mistake(format!("line {number} {cause}"), fix)),
            None if value.is_empty() => {}
            None => values.push(Value::from(value)),
        }
    }
    Ok(values.into())
}

/// Taken as it stands, such a line would match nobody, and so let everybody past a list of the banned.
fn misreading(value: &str) -> Option<(&'static str, &'static str)> {
    const BARE: &str = "write one bare value on each line; for any other value, use a JSON file";
    if value.starts_with(['[', '{']) || value.starts_with("- ") || value == "---" {
        Some(("looks like YAML or JSON", "add `format: yaml` or `format: json`"))
    } else if value.starts_with(['"', '\'', '“', '‘']) {
        Some(("is in quotes", BARE))
    } else if value.ends_with([',', ';']) {
        Some(("ends with a separator", BARE))
    } else if value.contains(char::is_control) {
        Some(("has a tab or a control character inside", BARE))
    } else {
        None
    }
}

fn json(text: &str) -> Result<Value, Mistake> {
    let invalid = |error| mistake(error, "write plain JSON: no comments, final commas, NaN or repeated keys");
    // Of the two trees, only YAML's refuses a repeated key.
    serde_json::from_str::<Yaml>(text).map_err(invalid)?;
    serde_json::from_str(text).map_err(invalid)
}

fn yaml(text: &str) -> Result<Value, Mistake> {
    // To YAML it is text, so an indented key would become another key of the top level.
    if let Some(index) = text.lines().position(|line| line.starts_with('\u{A0}') || line.contains(":\u{A0}"))
    {
        return Err(mistake(
            format!("line {} has a no-break space", index + 1),
            "replace it with a plain space",
        ));
    }
    let is_tabbed = text.lines().any(|line| line.starts_with('\t'));
    let fix =
        if is_tabbed { "indent with spaces, not tabs" } else { "check the indentation and the quotes there" };
    let invalid = |error| mistake(error, fix);
    let mut tree: Yaml = serde_yaml::from_str(text).map_err(invalid)?;
    tree.apply_merge().map_err(invalid)?;
    from_yaml(tree)
}

fn from_yaml(yaml: Yaml) -> Result<Value, Mistake> {
    Ok(match yaml {
        Yaml::Null => Value::Null,
        Yaml::Bool(truth) => truth.into(),
        Yaml::String(text) => text.into(),
        Yaml::Number(number) => {
            number.to_string().parse().map_err(|_| mistake("a number is not finite", "put it in quotes"))?
        }
        Yaml::Tagged(_) => return Err(mistake("a value starts with `!`, a YAML tag", "put it in quotes")),
        Yaml::Sequence(items) => items.into_iter().map(from_yaml).collect::<Result<_, _>>()?,
        Yaml::Mapping(members) => {
            let mut table = serde_json::Map::new();
            for (key, member) in members {
                let key = match key {
                    Yaml::String(key) => key,
                    Yaml::Number(number) if !number.is_f64() => number.to_string(),
                    _ => return Err(mistake("a key is not text or a whole number", "put it in quotes")),
                };
                if table.insert(key, from_yaml(member)?).is_some() {
                    return Err(mistake("a key is given twice, as a number and as text", "keep one"));
                }
            }
            table.into()
        }
    })
}

/// Leaves out the files that others name as data. A ConfigMap has no folders to keep them apart.
pub fn without_data_files(mut paths: Vec<PathBuf>, load: &LoadSession) -> Vec<PathBuf> {
    #[derive(Deserialize)]
    struct Naming {
        data: IndexMap<String, DataSettings>,
    }
    let named_by = |path: &PathBuf| {
        let text = decode_text(&load.files.read(path).ok()?).ok()?;
        let has_key = text.lines().any(|line| line.starts_with("data:")) || text.contains("\"data\"");
        let Naming { data } = serde_yaml::from_str(has_key.then_some(&text)?).ok()?;
        let cx = load.context(path);
        Some(
            data.values()
                .map(|settings| cx.resolve(&settings.file))
                .filter(|file| !is_same(file, path))
                .collect(),
        )
    };
    if paths.len() > 1 {
        let named: Vec<Vec<PathBuf>> = paths.iter().filter_map(named_by).collect();
        paths.retain(|path| !named.iter().flatten().any(|file| is_same(file, path)));
    }
    paths
}

fn is_same(one: &Path, other: &Path) -> bool {
    std::path::absolute(one).is_ok_and(|one| std::path::absolute(other).is_ok_and(|other| one == other))
}
