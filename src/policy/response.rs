//! The `headers` and `body` of a response that the policy writes, under `respond` or `denials`.

use bytestring::ByteString;
use indexmap::IndexMap;
use serde_json::Value;

use super::headers::{render, settable};
use crate::decision::Reply;
use crate::load::ConfigContext;
use crate::rule::{Attributes, AvailableVariables, EvalError, JsonTemplate, Rule};

const CONTENT_TYPE: &str = "content-type";

pub struct ResponseTemplate {
    headers: Vec<(ByteString, Rule)>,
    body: Option<JsonTemplate>,
    /// It belongs to `body`, so a page or Doorward's own JSON never takes it.
    content_type: Option<ByteString>,
}

impl ResponseTemplate {
    pub fn compile(
        headers: &IndexMap<String, String>,
        body: &Option<Value>,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let header = |(name, source): (&String, &String)| {
            let cx = cx.key("headers").key(name);
            settable(name, &cx).zip(Rule::compile(source, available, &cx))
        };
        let mut headers: Vec<_> = headers.iter().filter_map(header).collect();
        let body = cx.optional("body", body, |body, cx| JsonTemplate::compile(body, available, cx))?;
        let content_type = headers.extract_if(.., |(name, _)| name == CONTENT_TYPE).last();
        let content_type =
            content_type.and_then(|(_, rule)| fixed_type(&rule, body.as_ref(), &cx.key("headers")));
        Some(Self { headers, body, content_type })
    }

    pub fn has_header(&self, name: &str) -> bool {
        self.headers.iter().any(|(known, _)| known == name)
    }

    pub fn has_body(&self) -> bool {
        self.body.is_some()
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.headers.iter().map(|(_, rule)| rule).chain(self.body.iter().flat_map(JsonTemplate::rules))
    }

    /// A reply with the body. A string is text unless the type says JSON, and anything else is JSON.
    pub fn reply(&self, status: u16, attributes: &Attributes) -> Result<Option<Reply>, EvalError> {
        let Some(body) = &self.body else { return Ok(None) };
        let is_quoted = self.content_type.as_deref().is_some_and(is_json) && !is_fixed(body);
        let mut reply = match body.value(attributes)? {
            Value::String(text) if !is_quoted => Reply::new(status, "text/plain; charset=utf-8", text),
            value => Reply::json(status, &value),
        };
        if let Some(content_type) = &self.content_type {
            reply.replace_header(CONTENT_TYPE.into(), content_type.clone());
        }
        Ok(Some(reply))
    }

    /// One without a value is left out.
    pub fn set_headers(&self, reply: &mut Reply, attributes: &Attributes) {
        for (name, rule) in &self.headers {
            match rule.value(attributes).ok().and_then(render) {
                // Another may be a renewed session.
                Some(value) if name == "set-cookie" => reply.headers.push((name.clone(), value)),
                Some(value) => reply.replace_header(name.clone(), value),
                None => {}
            }
        }
    }
}

fn is_constant(rule: &Rule) -> bool {
    rule.reads().variables().next().is_none()
}

fn is_fixed(body: &JsonTemplate) -> bool {
    body.rules().into_iter().all(is_constant)
}

fn essence(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn is_json(content_type: &str) -> bool {
    let essence = essence(content_type);
    essence == "application/json" || (essence.starts_with("application/") && essence.ends_with("+json"))
}

/// A client's text in a body must never be read as markup.
fn fixed_type(rule: &Rule, body: Option<&JsonTemplate>, cx: &ConfigContext) -> Option<ByteString> {
    let value = is_constant(rule).then(|| rule.value(&Attributes::of_caller(None)).ok()).flatten();
    let Some(content_type) = value.and_then(render) else {
        return cx.fail("`content-type` must be fixed text", "write it as '\"application/json\"'");
    };
    let Some(body) = body else {
        return cx.fail("there is no `body` for `content-type`", "add one, or remove it");
    };
    // A browser takes the last of several types.
    let is_inert =
        !content_type.contains(',') && (is_json(&content_type) || essence(&content_type) == "text/plain");
    if !is_inert && !is_fixed(body) {
        return cx.fail(
            format!("a body that reads the request cannot be sent as {content_type}"),
            "send it as JSON or text/plain; for HTML use a `page_file` under `denials`, which escapes values",
        );
    }
    Some(content_type)
}
