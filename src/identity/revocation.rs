//! Credentials that no longer count. The list is checked on every request, after any cache.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use chrono::{DateTime, NaiveDate};
use serde_json::Value;

use super::lines::read_lines;
use crate::decision::{Code, Denial};
use crate::load::ConfigContext;
use crate::request::Principal;

const FORMAT: &str =
    "write `jti ID`, `sub NAME` or `sub NAME before 2026-01-31T12:00:00Z`, and quote a value with spaces";

#[derive(Default)]
pub struct Revocations {
    tokens: HashSet<String>,
    /// The Unix time before which a subject's credentials are revoked; infinite for all of them.
    subjects: HashMap<String, f64>,
}

impl Revocations {
    pub fn compile(path: &Path, cx: &ConfigContext) -> Option<Self> {
        let mut list = Self::default();
        read_lines(path, cx, FORMAT, |line| list.add(line))?;
        Some(list)
    }

    pub fn check(&self, principal: &Principal) -> Result<(), Denial> {
        if self.tokens.is_empty() && self.subjects.is_empty() {
            return Ok(());
        }
        let claim = |name| {
            principal
                .own_claim(name)
                .map(|value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from))
        };
        // A credential that does not say when it was issued may be from before.
        let issued = principal.own_claim("iat").and_then(Value::as_f64).unwrap_or(f64::NEG_INFINITY);
        let subjects = [Some(principal.subject.to_string()), claim("sub")];
        let before = subjects
            .iter()
            .flatten()
            .filter_map(|subject| self.subjects.get(subject).copied())
            .reduce(f64::max);
        if let Some(before) = before.filter(|before| issued < *before) {
            let mut denial = Denial::new(
                Code::InvalidCredentials,
                format_args!("the subject {:?} is revoked", principal.subject),
            );
            denial.is_final = before > chrono::Utc::now().timestamp() as f64;
            return Err(denial);
        }
        if claim("jti").is_some_and(|id| self.tokens.contains(&id)) {
            return Err(Denial::new(Code::InvalidCredentials, "the token is revoked by its `jti`"));
        }
        Ok(())
    }

    fn add(&mut self, line: &str) -> Result<(), String> {
        let (kind, rest) = word(line)?;
        let (value, rest) = word(rest)?;
        let rest: Vec<&str> = rest.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let before = match (kind.as_str(), rest.as_slice()) {
            ("jti", []) => {
                self.tokens.insert(value);
                return Ok(());
            }
            ("sub", []) => f64::INFINITY,
            ("sub", ["before", time]) => {
                parse_time(time).ok_or("the time is not a date or an RFC 3339 time")?
            }
            _ => return Err("the line is not a revocation".into()),
        };
        self.subjects.entry(value).and_modify(|known| *known = known.max(before)).or_insert(before);
        Ok(())
    }
}

/// The first word, which may be a quoted JSON string, and what follows it.
fn word(text: &str) -> Result<(String, &str), String> {
    let text = text.trim_start();
    if text.starts_with('"') {
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let word = strings.next().and_then(Result::ok).ok_or("a quote is not closed")?;
        return Ok((word, &text[strings.byte_offset()..]));
    }
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    match word.chars().next() {
        None | Some('#') => Err("a value is missing".into()),
        Some('\'' | '“' | '”' | '‘') => Err("values are quoted with straight double quotes".into()),
        // Such a value would match nothing, and leave its credential working.
        Some(_) if word.contains(is_invisible) => {
            Err("the value has an invisible character; type it again".into())
        }
        Some(_) if word.contains([',', ';']) => {
            Err("a line takes one value; quote one that holds a comma or a semicolon".into())
        }
        Some(_) => Ok((word.to_owned(), rest)),
    }
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}')
}

fn parse_time(text: &str) -> Option<f64> {
    let midnight =
        || text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0).map(|time| time.and_utc().fixed_offset());
    DateTime::parse_from_rfc3339(text)
        .ok()
        .or_else(midnight)
        .map(|time| time.timestamp_millis() as f64 / 1000.0)
}
