//! Reads a request's body for the rules, whole or not at all. What parsers disagree on is noted in it.

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{form, multipart};
use crate::decision::{Cause, Code, Denial};
use crate::json::{Document, MAX_DEPTH, Malformed, Oddity};
use crate::load::{ConfigContext, List, Size};
use crate::request::{Body, BodyView, FORM_TYPE, Request};

const JSON: &str = "application/json";
const MULTIPART: &str = "multipart/form-data";
const MAX_BYTES: usize = 16 << 20;
const GATEWAY_BUFFER: &str = "`with_request_body.max_request_bytes` in Envoy, `maxRequestBytes` in Istio and \
                              Envoy Gateway, `include_body.max_bytes` in Emissary";

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct BodySettings {
    /// Default 64KiB, and 1MiB on MCP routes.
    max_bytes: Option<Size>,
    /// `application/json`, `application/x-www-form-urlencoded`, `multipart/form-data`, or any `…+json` type.
    /// Default: the first two.
    content_types: Option<List<String>>,
}

#[derive(Clone)]
pub struct BodyRule {
    pub max_bytes: usize,
    content_types: Vec<String>,
}

pub struct Parsed {
    pub document: Document,
    pub raw: Bytes,
    pub format: Format,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Json,
    Form,
    Multipart,
}

impl BodyRule {
    pub fn compile(settings: &BodySettings, is_mcp: bool, cx: &ConfigContext) -> Self {
        let (default_bytes, default_types): (_, &[&str]) =
            if is_mcp { (1 << 20, &[JSON]) } else { (64 << 10, &[JSON, FORM_TYPE]) };
        let content_types = settings.content_types.as_ref().map(|types| {
            cx.key("content_types").each(types, |kind, cx| match kind.to_ascii_lowercase() {
                kind if kind == JSON || kind.ends_with("+json") => Some(kind),
                kind if (kind == FORM_TYPE || kind == MULTIPART) && !is_mcp => Some(kind),
                _ => cx.fail(
                    format!("a body of type {kind} cannot be read"),
                    format!("use {JSON}, a +json type, {FORM_TYPE} or {MULTIPART}"),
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
        let written_type = request.headers.get("content-type").map_or("", |kind| kind);
        let content_type = written_type.to_ascii_lowercase();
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
        let (format, document) = match kind {
            FORM_TYPE => (Format::Form, form::read_url_encoded(&raw)?),
            MULTIPART => (Format::Multipart, multipart::read(written_type, &raw)?),
            _ => {
                let refuse = |why| Denial::bad_request(why).rpc_code(crate::mcp::PARSE_ERROR);
                (Format::Json, read_json(raw.clone()).map_err(refuse)?)
            }
        };
        Ok(Some(Parsed { document, raw, format }))
    }

    fn whole(&self, request: &Request) -> Result<Option<Bytes>, Denial> {
        let announced = request.content_length();
        let received = if let Body::Whole(bytes) = &request.body { bytes.len() } else { 0 };
        let ran_over =
            matches!((&request.body, request.capabilities.body_view), (Body::Cut, BodyView::Stream));
        if ran_over || announced.unwrap_or(0).max(received) > self.max_bytes {
            return Err(self.too_long(request));
        }
        match &request.body {
            Body::Whole(bytes) if announced.is_none_or(|length| length == received) => {
                Ok(Some(bytes.clone()).filter(|bytes| !bytes.is_empty()))
            }
            Body::Whole(_) | Body::Cut => Err(self.cut_short(announced)),
            Body::Absent | Body::Withheld if request.may_have_body() => {
                let why = "the gateway sent no body; set `with_request_body` (Envoy), `include_body` (Emissary), \
                           `includeRequestBodyInCheck` (Istio), `bodyToExtAuth` (Envoy Gateway) or, for ext_proc, \
                           `request_body_mode: BUFFERED` on Envoy 1.34 or later";
                Err(Denial::new(Code::BadRequest, why)
                    .message("The request's body is missing, or did not reach the authorizer."))
            }
            Body::Absent | Body::Withheld => Ok(None),
        }
    }

    fn too_long(&self, request: &Request) -> Denial {
        let max = self.max_bytes;
        let mut why =
            format!("the body is over the route's {max} bytes; raise `body.max_bytes` in Doorward's policy");
        // ext_proc and the module, which can replace a body, have no such setting.
        if !request.capabilities.replace_body {
            why += &format!(", and keep the gateway's buffer as large ({GATEWAY_BUFFER})");
        }
        Denial::new(Code::BodyTooLarge, why).because(Cause::LongBody)
    }

    /// Only a declared length shows whether the route's own limit would have been enough.
    fn cut_short(&self, announced: Option<usize>) -> Denial {
        let max = self.max_bytes;
        let fix = if announced.is_some_and(|length| length < max) {
            format!("Doorward's `body.max_bytes` is enough, so raise the gateway's buffer to {max} bytes")
        } else {
            format!(
                "if the gateway's buffer is under {max} bytes, raise it to that, \
                 and otherwise raise both `body.max_bytes` in Doorward's policy and the buffer"
            )
        };
        let fault = "the gateway sent only part of the body, or did not show that it is whole";
        Denial::new(Code::BodyTooLarge, format_args!("{fault}; {fix} ({GATEWAY_BUFFER})"))
    }
}

/// A reserved key is refused wherever it is: no client needs one, and a stored record could not hold it.
fn read_json(raw: Bytes) -> Result<Document, Malformed> {
    let document = Document::read(raw, MAX_DEPTH)?;
    if document.json().oddities().any(|oddity| oddity == Oddity::ReservedKey) {
        document.json().require_one_reading()?;
    }
    Ok(document)
}
