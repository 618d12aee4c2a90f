//! Builds a lookup's call from a request. No value can change where it goes, beyond filling in its own segment.

use bytestring::ByteString;
use percent_encoding::utf8_percent_encode;
use serde_json::Value;
use url::Url;

use super::LookupSettings;
use crate::load::{ConfigContext, suggest};
use crate::outbound::{Call, CallError, ErrorKind};
use crate::request::{URL_COMPONENT, has_dot_segment, is_reserved_header};
use crate::rule::{Attributes, AvailableVariables, EvalError, JsonTemplate, Rule};

/// Of the URL and the headers together.
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_BODY_BYTES: usize = 1 << 20;

pub struct CallTemplate {
    /// Each parameter, after the text that comes before it.
    path: Vec<(String, String, Rule)>,
    path_end: String,
    query: Vec<(String, Rule)>,
    headers: Vec<(ByteString, Rule)>,
    body: Option<JsonTemplate>,
}

/// Why no call can be made for a request.
pub enum Unbuildable {
    /// The upstream might read the request otherwise.
    Ambiguous(&'static str),
    Failed(CallError),
}

/// A URL's path, and the rest of it. `None` if there is a `{` in the rest.
pub fn split_url(url: &str) -> Option<(&str, String)> {
    let (before_query, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    let start = match before_query.strip_prefix("unix:") {
        Some(socket) => socket.find(":/").map(|at| "unix:".len() + at + 1),
        None => before_query.match_indices('/').nth(2).map(|(at, _)| at),
    };
    let (origin, path) = before_query.split_at(start.unwrap_or(before_query.len()));
    let rest = format!("{origin}{}{query}", if path.is_empty() { "" } else { "/" });
    (!rest.contains(['{', '}'])).then_some((path, rest))
}

impl CallTemplate {
    pub fn compile(settings: &LookupSettings, path: &str, cx: &ConfigContext) -> Option<Self> {
        // Each place that reads the lookup is asked whether it has what these read.
        let available =
            AvailableVariables { request: true, body: true, mcp: true, ..AvailableVariables::default() };
        let rule =
            |key: &str, name: &str, source: &str| Rule::compile(source, available, &cx.key(key).key(name));
        let query = settings
            .query
            .iter()
            .filter_map(|(name, source)| Some((name.clone(), rule("query", name, source)?)));
        let headers = settings.headers.iter().filter_map(|(name, source)| {
            header_name(name, settings, &cx.key("headers").key(name)).zip(rule("headers", name, source))
        });
        let body = cx.optional("body", &settings.body, |body, cx| JsonTemplate::compile(body, available, cx));
        let (query, headers) = (query.collect(), headers.collect());
        if settings.signing_secret_file.is_some() && settings.body.is_none() {
            cx.key("signing_secret_file").error(
                "a signature covers the body, and this lookup has none",
                "use `bearer_token_file` or a client certificate",
            );
        }
        for name in settings.params.keys().filter(|name| !path.contains(&format!("{{{name}}}"))) {
            cx.key("params").key(name).error(
                format!("the URL's path has no `{{{name}}}`"),
                "add it there, or move the value to `query`",
            );
        }
        let (mut pieces, mut rest) = (Vec::new(), path);
        while let Some((before, after)) = rest.split_once('{') {
            let (name, after) = after.split_once('}').unwrap_or((after, ""));
            let Some(source) = settings.params.get(name) else {
                let fix = suggest(name, settings.params.keys());
                return cx.key("url").fail(format!("`params` gives no value for `{{{name}}}`"), fix);
            };
            // Fixed text and a value must not add up to an escape.
            if before
                .rsplit('/')
                .next()
                .is_some_and(|text| text.bytes().rev().take(2).any(|byte| byte == b'%'))
            {
                return cx.key("url").fail(format!("`{{{name}}}` would complete a `%` escape"), "write %25");
            }
            pieces.push((before.to_owned(), name.to_owned(), rule("params", name, source)?));
            rest = after;
        }
        Some(Self { path: pieces, path_end: rest.to_owned(), query, headers, body: body? })
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        (self.path.iter().map(|(.., rule)| rule))
            .chain(self.query.iter().map(|(_, rule)| rule))
            .chain(self.headers.iter().map(|(_, rule)| rule))
            .chain(self.body.iter().flat_map(JsonTemplate::rules))
    }

    pub fn build(&self, mut url: Url, attributes: &Attributes) -> Result<Call, Unbuildable> {
        let mut path = String::new();
        for (before, name, rule) in &self.path {
            let value = text(name, &value(name, rule.value(attributes))?)?;
            if value.trim().is_empty() || has_dot_segment(&value) {
                return Err(unsendable(name, "is empty, or has a dot segment"));
            }
            path.push_str(before);
            path.extend(utf8_percent_encode(&value, URL_COMPONENT));
        }
        path.push_str(&self.path_end);
        url.set_path(&path);
        for (name, rule) in &self.query {
            let value = value(name, rule.value(attributes))?;
            let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
            // Without its filter, a search would find anybody's record.
            if items.is_empty() || items.iter().any(|item| item == "") {
                return Err(unsendable(name, "is empty"));
            }
            for item in items {
                url.query_pairs_mut().append_pair(name, &text(name, item)?);
            }
        }
        let mut call = match &self.body {
            Some(body) => {
                Call::post(url, "application/json", value("body", body.value(attributes))?.to_string())
            }
            None => Call::get(url),
        };
        call.header("accept", "application/json").map_err(Unbuildable::Failed)?;
        for (name, rule) in &self.headers {
            let value = text(name, &value(name, rule.value(attributes))?)?;
            // The service would trim it, and so answer for somebody else.
            if value.trim() != value {
                return Err(unsendable(name, "begins or ends with white space"));
            }
            call.header(name, &value).map_err(Unbuildable::Failed)?;
        }
        let head = call.url.as_str().len() + call.headers.values().map(|value| value.len()).sum::<usize>();
        if head > MAX_HEAD_BYTES || call.body.len() > MAX_BODY_BYTES {
            return Err(Unbuildable::Failed(CallError::new(ErrorKind::Unsendable, "the call is too large")));
        }
        Ok(call)
    }
}

fn header_name(name: &str, settings: &LookupSettings, cx: &ConfigContext) -> Option<ByteString> {
    match cx.header_to_set(name)? {
        name if is_reserved_header(&name) || name == "x-request-id" => {
            cx.fail(format!("a lookup may not set `{name}`"), "remove it")
        }
        name if name == "authorization" && settings.bearer_token_file.is_some() => {
            cx.fail("`bearer_token_file` sets `authorization` too", "remove one of them")
        }
        name => Some(name),
    }
}

fn value(name: &str, result: Result<Value, EvalError>) -> Result<Value, Unbuildable> {
    result.map_err(|error| match error {
        EvalError::Ambiguous(why) => Unbuildable::Ambiguous(why),
        error => unsendable(name, &format!("has no value: {error}")),
    })
}

fn text(name: &str, value: &Value) -> Result<String, Unbuildable> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err(unsendable(name, "is not a string, a number or a boolean")),
    }
}

fn unsendable(name: &str, fault: &str) -> Unbuildable {
    Unbuildable::Failed(CallError::new(ErrorKind::Unsendable, format_args!("its `{name}` {fault}")))
}
