//! Parses a rule's text, and says what is likely wrong with one that does not parse.

use std::sync::LazyLock;

use cel::{IdedExpr, ParseErrors};
use regex::Regex;

use super::{CompileError, library};

const MAX_SOURCE_BYTES: usize = 8192;
const MAX_NESTING: u16 = 32;
/// A rule with this many commas or alternatives is mostly a list of values.
const MANY_VALUES: usize = 50;
pub const SPLIT: &str = "simplify it, or split it at `&&` into a list of rules, which must all hold";

pub fn check_length(source: &str) -> Result<(), CompileError> {
    if source.len() <= MAX_SOURCE_BYTES {
        return Ok(());
    }
    let is_list = source.matches(',').count() + source.matches("||").count() >= MANY_VALUES;
    let fix =
        if is_list { "move its values to a file under `data`, and write `… in data.NAME`" } else { SPLIT };
    Err(CompileError::new("the rule is longer than 8 KiB", fix))
}

pub fn parse(source: &str) -> Result<IdedExpr, CompileError> {
    let parser = library::environment().parser().enable_ident_escape_syntax(true);
    parser.max_recursion_depth(MAX_NESTING).parse(source).map_err(|errors| mistake(&errors, source))
}

fn mistake(errors: &ParseErrors, source: &str) -> CompileError {
    if errors.errors.iter().any(|error| error.msg.contains("Recursion limit")) {
        return CompileError::new("the rule nests more than 32 levels", SPLIT);
    }
    let first = errors.errors.first().map(|error| {
        let message = error.msg.split(" expecting ").next().unwrap_or_default();
        let message = message.trim_start_matches("Syntax error: ");
        let message = ["token recognition error at:", "mismatched input", "extraneous input"]
            .iter()
            .fold(message.to_owned(), |message, jargon| message.replace(jargon, "unexpected"));
        format!("{} (character {})", message.replace("'<EOF>'", "end"), error.pos.1)
    });
    CompileError::new(format!("the rule is not valid CEL: {}", first.unwrap_or_default()), likely_fix(source))
}

fn likely_fix(source: &str) -> &'static str {
    static STRING: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"r"[^"]*"|r'[^']*'|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"#).ok());
    let code = STRING.as_ref().map_or(source.into(), |string| string.replace_all(source, "text"));
    let has_word =
        |words: &[&str]| code.split_whitespace().any(|word| words.contains(&&*word.to_lowercase()));
    let operators = || code.split(|letter| !"=!<>&|".contains(letter));
    let is_open = code.matches(['(', '[', '{']).count() > code.matches([')', ']', '}']).count();
    if code.contains(['“', '”', '‘', '’']) {
        "write text between straight quotes: \"text\""
    } else if is_open || code.contains(['"', '\'']) {
        "close each quote and bracket; if they are closed, YAML cut the rule short, so put it in single quotes"
    } else if has_word(&["and", "or", "not"]) || operators().any(|found| matches!(found, "&" | "|")) {
        "CEL writes `&&`, `||` and `!(…)`"
    } else if operators().any(|found| matches!(found, "=" | "===" | "!==" | "<>")) {
        "CEL compares with `==` and `!=`"
    } else {
        "check the rule at that character; text needs quotes of its own: '\"text\"'"
    }
}
