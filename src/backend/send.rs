//! Picks what a backend is told out of all that the engine knows.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;

use super::dropped::DroppedFields;
use super::request::{BackendRequest, Caller, SentBody, SentMcp, ServerContext};
use crate::digest::Digest;
use crate::json::Document;
use crate::load::{ConfigContext, Detail, List};
use crate::request::{MemoKey, Pair, Request, is_reserved_header, query_without};
use crate::rule::Attributes;
use crate::telemetry::trace::Span;

/// What the engine knows when it consults a backend.
pub struct CheckContext<'a> {
    pub attributes: Attributes<'a>,
    pub policy_version: &'a Digest,
    pub host_name: &'a ByteString,
    pub route_name: &'a ByteString,
    pub route_template: &'a ByteString,
    /// The headers that the policy maps for the upstream.
    pub identity_headers: &'a [Pair],
    /// The body as the upstream will get it, where the route reads it.
    pub raw_body: Option<&'a Bytes>,
    pub mcp_message: Option<&'a Document>,
    pub mcp_server: Option<&'a Arc<ServerContext>>,
    /// One for all the validating calls of a request, as ToolHive's receivers expect.
    pub uid: &'a OnceLock<String>,
    pub span: &'a Span,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SendSettings {
    /// Request headers to send. None by default.
    pub headers: List<String>,
    query: bool,
    /// Whether the request has a query, for a backend that is not sent it.
    has_query: bool,
    /// The TLS server name, where the gateway gives it.
    sni: bool,
    /// The parsed body, on routes that have `body`.
    pub body: bool,
    path: SentPath,
    source_ip: bool,
    /// Claims to leave out.
    drop_claims: List<String>,
    /// Fields to leave out of MCP arguments and of the body; `a.b` names a nested one.
    drop_arguments: List<String>,
}

impl Default for SendSettings {
    fn default() -> Self {
        let none = List::default;
        Self {
            headers: none(),
            query: false,
            has_query: false,
            sni: false,
            body: false,
            path: SentPath::Full,
            source_ip: true,
            drop_claims: none(),
            drop_arguments: none(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum SentPath {
    Full,
    /// The route's template in place of the path, so that its requests share cache entries.
    Route,
}

/// The parts that only some protocols carry.
#[derive(Clone, Copy, Default)]
pub struct ProtocolFields {
    pub identity_headers: bool,
    /// The peer's certificate, its identity and the context extensions.
    pub gateway_attributes: bool,
    pub source_port: bool,
    /// The port and the final slash, which a sign-in service needs to send people back.
    pub return_address: bool,
    pub mcp: bool,
}

pub struct RequestBuilder {
    settings: SendSettings,
    pub headers: Vec<ByteString>,
    dropped: DroppedFields,
    fields: ProtocolFields,
    memo: MemoKey,
}

impl RequestBuilder {
    pub fn compile(settings: &SendSettings, fields: ProtocolFields, cx: &ConfigContext) -> Self {
        let headers = cx.key("headers").each(&settings.headers, |name, cx| match cx.header_name(name)? {
            name if is_reserved_header(&name) => cx.fail(format!("`{name}` cannot be sent on"), "remove it"),
            name => Some(name),
        });
        if settings.sni {
            cx.want(Detail::ServerName);
        }
        let dropped = DroppedFields::new(&settings.drop_arguments);
        Self { settings: settings.clone(), headers, dropped, fields, memo: MemoKey::unique() }
    }

    pub fn sends_body(&self) -> bool {
        self.settings.body
    }

    pub fn sends_message(&self) -> bool {
        self.fields.mcp
    }

    pub fn build(&self, check: &CheckContext) -> BackendRequest {
        let Attributes { request, target, principal, .. } = check.attributes;
        let ProtocolFields { identity_headers, gateway_attributes, source_port, .. } = self.fields;
        let full_path = self.settings.path == SentPath::Full;
        let or_template = |path: &ByteString| if full_path { path } else { check.route_template }.clone();
        let header = |name: &ByteString| Some((name.clone(), request.headers.get(name)?.clone()));
        let of_gateway =
            |fact: &ByteString| if gateway_attributes { fact.clone() } else { ByteString::new() };
        let port = request.peer.address.filter(|_| source_port).map_or(0, |address| address.port());
        let mut sent = BackendRequest {
            caller: principal.map(|principal| {
                principal.memo(self.memo, || Caller::new(principal, &self.settings.drop_claims))
            }),
            host_name: check.host_name.clone(),
            route_name: check.route_name.clone(),
            route_template: check.route_template.clone(),
            method: request.method.clone(),
            scheme: request.scheme.clone(),
            host: target.host.clone(),
            path: or_template(&target.path),
            encoded_path: or_template(&target.encoded_path),
            params: if full_path { target.params.clone() } else { Vec::new() },
            query: self.settings.query.then(|| target.query.clone()),
            has_query: self.settings.has_query.then(|| !target.query.is_empty()),
            sni: self.settings.sni.then(|| request.server_name()).flatten().map(Into::into),
            headers: self.headers.iter().filter_map(header).collect(),
            identity_headers: if identity_headers { check.identity_headers.to_vec() } else { Vec::new() },
            source: target.source_ip.filter(|_| self.settings.source_ip).map(|ip| SocketAddr::new(ip, port)),
            source_principal: of_gateway(&request.peer.principal),
            source_certificate: of_gateway(&request.peer.certificate),
            context: if gateway_attributes { sorted(&request.context) } else { Vec::new() },
            question: None,
            body: self.body(check),
            mcp: self.mcp(check),
        };
        if self.fields.return_address {
            if let Some(port) = unusual_port(request) {
                sent.host = format!("{}:{port}", sent.host).into();
            }
            if full_path && request.raw_path().ends_with('/') && !sent.encoded_path.ends_with('/') {
                sent.encoded_path = format!("{}/", sent.encoded_path).into();
            }
        }
        sent
    }

    fn body(&self, check: &CheckContext) -> Option<SentBody> {
        if !self.settings.body || check.mcp_message.is_some() {
            return None;
        }
        let mut body = SentBody {
            document: check.attributes.body?.clone(),
            raw: check.raw_body?.clone(),
            media_type: check.attributes.request.media_type(),
        };
        if self.dropped.is_empty() {
            return Some(body);
        }
        if body.is_form() {
            body.document = self.dropped.remove_from_form(&body.document)?;
            body.raw =
                query_without(&String::from_utf8_lossy(&body.raw), |name| self.dropped.covers(name)).into();
        } else {
            body.document = self.dropped.remove_from_json(&body.document, &[])?;
            body.raw = body.document.json().text().to_owned().into();
        }
        Some(body)
    }

    fn mcp(&self, check: &CheckContext) -> Option<SentMcp> {
        let (message, attributes) =
            check.mcp_message.zip(check.attributes.mcp).filter(|_| self.fields.mcp)?;
        let message = self.dropped.remove_from_json(message, &["params", "arguments"])?;
        Some(SentMcp {
            message,
            method: attributes.method.to_owned(),
            name: attributes.name.to_owned(),
            server: check.mcp_server.cloned().unwrap_or_default(),
        })
    }
}

/// The authority's port, unless it is the scheme's own.
fn unusual_port(request: &Request) -> Option<u16> {
    let port = request.authority.rsplit_once(':')?.1.parse().ok()?;
    (port != if request.scheme == "http" { 80 } else { 443 }).then_some(port)
}

/// Envoy sends a map's entries in any order, which must not split cache entries.
fn sorted(pairs: &[Pair]) -> Vec<Pair> {
    let mut pairs = pairs.to_vec();
    pairs.sort();
    pairs
}
