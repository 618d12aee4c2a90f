//! Everything that a backend is told about a request, and the cache key that covers it.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::digest::{Digest, Digester};
use crate::json::{Document, Json};
use crate::request::{Pair, Principal};

/// A longer query is as good as unique, so caching it would only push out useful entries.
const MAX_CACHED_QUERY_BYTES: usize = 1024;

#[derive(Clone, Default)]
pub struct BackendRequest {
    pub caller: Option<Arc<Caller>>,
    pub host_name: ByteString,
    pub route_name: ByteString,
    pub route_template: ByteString,
    pub method: ByteString,
    pub scheme: ByteString,
    pub host: ByteString,
    pub path: ByteString,
    pub encoded_path: ByteString,
    pub params: Vec<Pair>,
    pub query: Option<ByteString>,
    pub has_query: Option<bool>,
    pub sni: Option<ByteString>,
    pub headers: Vec<Pair>,
    pub identity_headers: Vec<Pair>,
    /// The port is 0 unless the protocol carries it.
    pub source: Option<SocketAddr>,
    pub source_principal: ByteString,
    pub source_certificate: ByteString,
    pub context: Vec<Pair>,
    /// See `PolicyBackend::question`.
    pub question: Option<Arc<str>>,
    pub body: Option<SentBody>,
    pub mcp: Option<SentMcp>,
}

/// A principal less its dropped claims.
pub struct Caller {
    pub subject: Option<ByteString>,
    /// As JSON text, which is smaller than a tree and is kept for as long as the token is.
    claims: Box<str>,
    digest: Digest,
}

impl Caller {
    pub fn new(principal: &Principal, drop_claims: &[String]) -> Self {
        let sent = |name: &str| !drop_claims.iter().any(|dropped| dropped == name);
        let claims: Map<_, _> = principal.claims.clone().into_iter().filter(|(name, _)| sent(name)).collect();
        let claims = Value::Object(claims).to_string();
        let subject = sent("sub").then(|| principal.subject.clone());
        let digest = Digester::new()
            .field(&principal.authenticator)
            .optional(subject.as_ref())
            .field(&claims)
            .finish();
        Self { subject, claims: claims.into(), digest }
    }

    pub fn claims(&self) -> Map<String, Value> {
        serde_json::from_str(&self.claims).unwrap_or_default()
    }
}

#[derive(Clone)]
pub struct SentBody {
    pub document: Document,
    pub raw: Bytes,
    /// The type that it was read as: in lower case, without parameters.
    pub media_type: String,
}

impl SentBody {
    pub fn is_form(&self) -> bool {
        self.media_type == crate::request::FORM_TYPE
    }
}

#[derive(Clone)]
pub struct SentMcp {
    pub message: Document,
    pub method: String,
    pub name: String,
    pub server: Arc<ServerContext>,
}

/// What a policy says of the server behind an MCP route.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ServerContext {
    pub namespace: Option<String>,
    pub backend_server: Option<String>,
}

impl BackendRequest {
    /// `None` for a request whose answer must not be cached.
    pub fn key(&self, policy_version: &Digest, backend: &str) -> Option<Digest> {
        // Named one by one, so that a new field cannot be left out of the key.
        let Self {
            caller,
            host_name,
            route_name,
            route_template,
            method,
            scheme,
            host,
            path,
            encoded_path,
            params,
            query,
            has_query,
            sni,
            headers,
            identity_headers,
            source,
            source_principal,
            source_certificate,
            context,
            question,
            body: None,
            mcp: None,
        } = self
        else {
            return None;
        };
        if query.as_ref().is_some_and(|query| query.len() > MAX_CACHED_QUERY_BYTES) {
            return None;
        }
        let mut key = Digester::new();
        key.field(policy_version.0).field(backend).optional(caller.as_ref().map(|caller| caller.digest.0));
        for text in [
            host_name,
            route_name,
            route_template,
            method,
            scheme,
            host,
            path,
            encoded_path,
            source_principal,
            source_certificate,
        ] {
            key.field(text);
        }
        key.optional(question.as_deref());
        key.optional(query.as_ref()).pairs(params).pairs(headers).pairs(identity_headers).pairs(context);
        key.optional(has_query.map(|has| [u8::from(has)])).optional(sni.as_ref());
        key.optional(source.map(|source| match source.ip() {
            std::net::IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            std::net::IpAddr::V6(address) => address.octets(),
        }));
        Some(key.field(source.map_or(0, |source| source.port()).to_be_bytes()).finish())
    }

    /// Whether this is a check of a bare connection, whose `host` is the TLS server name.
    pub fn is_connection(&self) -> bool {
        self.method.is_empty()
    }

    /// The path and query as they would stand in a request line. A bare `?` is a query that is not sent.
    pub fn uri(&self) -> String {
        match self.query.as_ref().filter(|query| !query.is_empty()) {
            Some(query) => format!("{}?{query}", self.encoded_path),
            None if self.has_query == Some(true) => format!("{}?", self.encoded_path),
            None => self.encoded_path.to_string(),
        }
    }

    pub fn source_ip(&self) -> Option<String> {
        self.source
            .map(|source| if source.port() == 0 { source.ip().to_string() } else { source.to_string() })
    }

    pub fn body_json(&self) -> Option<Json<'_>> {
        self.body.as_ref().map(|body| body.document.json())
    }

    pub fn mcp_json(&self) -> Option<Json<'_>> {
        self.mcp.as_ref().map(|mcp| mcp.message.json())
    }

    /// The body or the MCP message, for protocols that do not tell them apart.
    pub fn any_body(&self) -> Option<SentBody> {
        let of_message = |mcp: &SentMcp| SentBody {
            document: mcp.message.clone(),
            raw: mcp.message.json().compact().into(),
            media_type: "application/json".into(),
        };
        self.mcp.as_ref().map(of_message).or_else(|| self.body.clone())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Few and short values, so that fields could run together if the key let them.
    fn request(texts: &[String], counts: &[usize]) -> BackendRequest {
        let text = |index: usize| ByteString::from(texts[index].as_str());
        let pairs = |index: usize| vec![(text(10), text(11)); counts[index]];
        BackendRequest {
            host_name: text(0),
            route_name: text(1),
            route_template: text(2),
            method: text(3),
            scheme: text(4),
            host: text(5),
            path: text(6),
            encoded_path: text(7),
            source_principal: text(8),
            source_certificate: text(12),
            query: (counts[4] > 0).then(|| text(9)),
            sni: Some(text(13)),
            has_query: [None, Some(false), Some(true), None][counts[6]],
            params: pairs(0),
            headers: pairs(1),
            identity_headers: pairs(2),
            context: pairs(3),
            source: (counts[5] > 0).then(|| SocketAddr::from(([10, 0, 0, counts[5] as u8], 0))),
            ..BackendRequest::default()
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn questions_share_a_key_only_when_they_are_the_same(
            texts in prop::collection::vec("a{0,2}", 14),
            counts in prop::collection::vec(1..3usize, 7),
            (from, to) in (0..14usize, 0..14usize),
            (fewer, more) in (0..7usize, 0..7usize),
        ) {
            let (mut other_texts, mut other_counts) = (texts.clone(), counts.clone());
            let moved = other_texts[from].pop();
            other_texts[to].extend(moved);
            other_counts[fewer] -= 1;
            other_counts[more] += 1;
            let key = |texts, counts| request(texts, counts).key(&Digest::default(), "b").unwrap();
            let same = texts == other_texts && counts == other_counts;
            prop_assert_eq!(key(&texts, &counts) == key(&other_texts, &other_counts), same);
        }
    }

    #[test]
    fn a_long_query_or_a_body_is_never_cached() {
        let key = |request: BackendRequest| request.key(&Digest::default(), "b");
        let with_query =
            |bytes| BackendRequest { query: Some("q".repeat(bytes).into()), ..BackendRequest::default() };
        assert!(key(with_query(1024)).is_some() && key(with_query(1025)).is_none());
        let body = Some(SentBody {
            document: Document::empty_object(),
            raw: Bytes::new(),
            media_type: String::new(),
        });
        assert!(key(BackendRequest { body, ..BackendRequest::default() }).is_none());
    }
}
