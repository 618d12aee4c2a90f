//! Reads a request's body for the rules, whole and in one unambiguous way, or not at all.

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;

use super::form;
use crate::decision::{Code, Denial};
use crate::json::Document;
use crate::load::{ConfigContext, List, Size};
use crate::request::{Body, BodyView, FORM_TYPE, Request};

const JSON: &str = "application/json";
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BodySettings {
    /// Default 64KiB, and 1MiB on MCP routes.
    max_bytes: Option<Size>,
    /// `application/json`, any `…+json` type, or `application/x-www-form-urlencoded`. Default: the first and last.
    content_types: Option<List<String>>,
}

pub struct BodyRule {
    pub max_bytes: usize,
    content_types: Vec<String>,
}

pub struct Parsed {
    pub document: Document,
    pub raw: Bytes,
    pub is_form: bool,
}

impl BodyRule {
    pub fn compile(settings: &BodySettings, is_mcp: bool, cx: &ConfigContext) -> Self {
        let (default_bytes, default_types): (_, &[&str]) =
            if is_mcp { (1 << 20, &[JSON]) } else { (64 << 10, &[JSON, FORM_TYPE]) };
        let content_types = settings.content_types.as_ref().map(|types| {
            cx.key("content_types").each(types, |kind, cx| match kind.to_ascii_lowercase() {
                kind if kind == JSON || kind.ends_with("+json") || (kind == FORM_TYPE && !is_mcp) => {
                    Some(kind)
                }
                _ => cx.fail(
                    format!("a body of type {kind} cannot be read"),
                    format!("use {JSON}, a +json type or {FORM_TYPE}"),
                ),
            })
        });
        Self {
            max_bytes: cx.size("max_bytes", settings.max_bytes, MAX_BYTES).unwrap_or(default_bytes),
            content_types: content_types
                .unwrap_or_else(|| default_types.iter().map(ToString::to_string).collect()),
        }
    }

    /// `None` if the request has no body.
    pub fn read(&self, request: &Request) -> Result<Option<Parsed>, Denial> {
        let Some(raw) = self.whole(request)? else { return Ok(None) };
        if request
            .headers
            .get("content-encoding")
            .is_some_and(|coding| !coding.eq_ignore_ascii_case("identity"))
        {
            return Err(Denial::bad_request("a compressed body cannot be checked"));
        }
        let content_type =
            request.headers.get("content-type").map(|kind| kind.to_ascii_lowercase()).unwrap_or_default();
        let mut parts = content_type.split(';').map(str::trim);
        let kind = parts.next().unwrap_or_default();
        if content_type.contains(',') || !self.content_types.iter().any(|allowed| allowed == kind) {
            return Err(Denial::bad_request(format_args!(
                "the content type is not {}",
                self.content_types.join(" or ")
            )));
        }
        let is_utf8 = |parameter: &str| {
            matches!(parameter.replace(['"', ' '], "").as_str(), "charset=utf-8" | "charset=utf8")
        };
        if parts.any(|parameter| parameter.contains("charset") && !is_utf8(parameter)) {
            return Err(Denial::bad_request("the body's charset is not UTF-8"));
        }
        let is_form = kind == FORM_TYPE;
        let document = if is_form {
            form::read(&raw)?
        } else {
            Document::read_unambiguous(raw.clone())
                .map_err(|why| Denial::bad_request(why).rpc_code(crate::mcp::PARSE_ERROR))?
        };
        Ok(Some(Parsed { document, raw, is_form }))
    }

    fn whole(&self, request: &Request) -> Result<Option<Bytes>, Denial> {
        let announced = request.content_length();
        let received = if let Body::Whole(bytes) = &request.body { bytes.len() } else { 0 };
        let ran_over =
            matches!((&request.body, request.capabilities.body_view), (Body::Cut, BodyView::Stream));
        if ran_over || announced.unwrap_or(0).max(received) > self.max_bytes {
            return Err(Denial::new(
                Code::BodyTooLarge,
                format_args!("the body is over the route's {} bytes", self.max_bytes),
            ));
        }
        match &request.body {
            Body::Whole(bytes) if announced.is_none_or(|length| length == received) => {
                Ok(Some(bytes.clone()).filter(|bytes| !bytes.is_empty()))
            }
            Body::Whole(_) | Body::Cut => {
                let why = "the gateway sent only part of the body, or did not show that it is whole; \
                           raise its `max_request_bytes` to the route's `max_bytes`";
                Err(Denial::new(Code::BodyTooLarge, why))
            }
            Body::Absent | Body::Withheld if request.may_have_body() => {
                let why = "the gateway sent no body; set `with_request_body` (Envoy), `include_body` (Emissary), \
                           `includeRequestBodyInCheck` (Istio), `bodyToExtAuth` (Envoy Gateway) or, for ext_proc, \
                           `request_body_mode: BUFFERED`";
                Err(Denial::new(Code::BadRequest, why)
                    .message("The request's body is missing, or did not reach the authorizer."))
            }
            Body::Absent | Body::Withheld => Ok(None),
        }
    }
}
