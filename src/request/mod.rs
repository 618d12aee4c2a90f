//! What a gateway asks about, in no protocol's terms.

mod capabilities;
mod certificate;
mod connection;
mod fields;
mod headers;
mod principal;
mod url;

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use bytes::Bytes;
use bytestring::ByteString;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::time::Instant;

pub use self::url::{URL_COMPONENT, has_dot_segment};
pub use capabilities::{BodyView, Capabilities, Replaceable};
pub use certificate::{AssumedCertificate, CERTIFICATE_MEMBERS};
pub use connection::{Destination, FilterMetadata};
pub use fields::{FieldNames, field_path};
pub use headers::{Headers, header_value, is_reserved_header, is_same_header, list_item, text};
pub use principal::{MemoKey, Principal, SCOPE_CLAIMS};

use crate::digest::Digest;

pub const FORM_TYPE: &str = "application/x-www-form-urlencoded";

/// A name and its value: a header, a path parameter, a context extension.
pub type Pair = (ByteString, ByteString);

#[derive(Clone, Default)]
pub struct Request {
    pub id: ByteString,
    /// Empty for a check of a bare connection, whose `authority` is then the TLS server name.
    pub method: ByteString,
    pub scheme: ByteString,
    pub authority: ByteString,
    /// The path and query as the client wrote them.
    pub uri: ByteString,
    pub headers: Headers,
    pub body: Body,
    pub peer: Peer,
    pub destination: Destination,
    /// The TLS server name, as the gateway gave it.
    pub sni: ByteString,
    pub metadata: FilterMetadata,
    /// The gateway's context extensions.
    pub context: Vec<Pair>,
    /// When every wait must end, for the answer to reach the gateway in time.
    pub deadline: Option<Instant>,
    pub capabilities: Capabilities,
    /// What rules read as `now`, where `explain` or `test` sets the clock.
    pub simulated_time: Option<SystemTime>,
}

impl Request {
    pub fn is_connection(&self) -> bool {
        self.method.is_empty()
    }

    /// The TLS server name in lower case, if the gateway gave one.
    pub fn server_name(&self) -> Option<String> {
        (!self.sni.is_empty()).then(|| self.sni.to_ascii_lowercase())
    }

    pub fn raw_path(&self) -> &str {
        self.uri.split_once('?').map_or(&self.uri, |(path, _)| path)
    }

    pub fn raw_query(&self) -> &str {
        self.uri.split_once('?').map_or("", |(_, query)| query)
    }

    /// Whether a header names another method, which the upstream might act on.
    pub fn is_method_overridden(&self) -> bool {
        self.method_overrides().any(|other| !other.eq_ignore_ascii_case(&self.method))
    }

    /// Whether a header is present that some servers would read as `name`, such as `x_tenant` for `x-tenant`.
    pub fn has_other_spelling_of(&self, name: &str) -> bool {
        self.headers.iter().any(|(sent, _)| is_same_header(sent, name) && sent != name)
    }

    pub fn content_length(&self) -> Option<usize> {
        self.headers.get("content-length").map(|length| length.trim().parse().unwrap_or(usize::MAX))
    }

    /// The body's content type, in lower case and without parameters.
    pub fn media_type(&self) -> String {
        let content_type = self.headers.get("content-type").map_or("", |kind| kind);
        content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    /// Whether the gateway or the headers say that a body follows.
    pub fn announces_body(&self) -> bool {
        matches!(self.body, Body::Withheld)
            || self.content_length().is_some_and(|length| length > 0)
            || self.headers.get("transfer-encoding").is_some()
    }

    /// Over HTTP/2 a body need not be announced, so for most methods a missing length proves nothing.
    pub fn may_have_body(&self) -> bool {
        let is_bodiless = matches!(&*self.method, "" | "GET" | "HEAD" | "DELETE" | "OPTIONS");
        self.announces_body() || (self.content_length().is_none() && !is_bodiless)
    }

    /// The values of the headers from which many frameworks take the method.
    pub fn method_overrides(&self) -> impl Iterator<Item = &str> {
        const NAMES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
        let is_override = |name: &str| NAMES.iter().any(|known| is_same_header(known, name));
        self.headers.iter().filter(move |(name, _)| is_override(name)).map(|(_, method)| method.trim())
    }

    /// The path and query as a redirect target that no browser reads as another site.
    pub fn local_uri(&self) -> String {
        const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"').add(b'<').add(b'>');
        format!("/{}", utf8_percent_encode(self.uri.trim_start_matches('/'), UNSAFE))
    }

    /// Whether a browser is loading a page, so that a person will see the response.
    pub fn is_navigation(&self) -> bool {
        let wants_page = self.headers.get("accept").is_some_and(|accept| accept.contains("text/html"));
        wants_page && self.headers.get("sec-fetch-mode").is_none_or(|mode| mode == "navigate")
    }

    pub fn now(&self) -> SystemTime {
        self.simulated_time.unwrap_or_else(SystemTime::now)
    }

    /// The end of a wait of at most `limit` that also respects the gateway's deadline.
    pub fn wait_until(&self, limit: std::time::Duration) -> Instant {
        let end = Instant::now() + limit;
        self.deadline.map_or(end, |deadline| deadline.min(end))
    }
}

#[derive(Clone, Default)]
pub enum Body {
    /// The gateway sent none: there was none, or it was not set up to send it.
    #[default]
    Absent,
    /// There is one or may be, and the gateway did not send it or the route does not read it.
    Withheld,
    /// The gateway sent the start, and nothing shows that it is all.
    Cut,
    Whole(Bytes),
}

#[derive(Clone, Default)]
pub struct Peer {
    pub address: Option<SocketAddr>,
    /// `address` is the gateway's own, so it says nothing about the client.
    pub is_gateway: bool,
    /// The identity in the client certificate that the gateway verified.
    pub principal: ByteString,
    /// That certificate as URL-encoded PEM, if the gateway sends it.
    pub certificate: ByteString,
    /// Its SHA-256 in hex, from a gateway that tells only that.
    pub certificate_sha256: ByteString,
    /// Its subject, from a gateway that tells that apart.
    pub certificate_subject: ByteString,
    /// What rules read of it, where `explain` or `test` says so.
    pub assumed_certificate: Option<Box<AssumedCertificate>>,
}

impl Peer {
    /// The SHA-256 of the client certificate, if the gateway sent either.
    pub fn certificate_digest(&self) -> Option<Digest> {
        let mut told = Digest::default();
        if hex::decode_to_slice(&*self.certificate_sha256, &mut told.0).is_ok() {
            return Some(told);
        }
        self.certificate_der().map(Digest::of)
    }

    fn certificate_der(&self) -> Option<CertificateDer<'static>> {
        let pem: Vec<u8> = percent_decode_str(&self.certificate).collect();
        CertificateDer::from_pem_slice(&pem).ok()
    }
}

/// What a request is aimed at, once its host and path are in the one form that policies speak of.
#[derive(Clone, Default)]
pub struct Target {
    pub host: ByteString,
    /// The Kubernetes namespace whose resource serves it.
    pub namespace: Option<ByteString>,
    /// Decoded, without `;params` or spare slashes.
    pub path: ByteString,
    /// The same path, encoded again for a URL.
    pub encoded_path: ByteString,
    pub params: Vec<Pair>,
    /// A server that splits the path at an escape would reach another route, which must allow it too.
    pub has_other_routes: bool,
    /// As written, less any credential.
    pub query: ByteString,
    pub source_ip: Option<IpAddr>,
}

/// The host in an authority: lower case, without a port or a final dot. `None` if it is malformed.
pub fn host_of(authority: &ByteString) -> Option<ByteString> {
    let (host, port) = match authority.rfind([':', ']']) {
        Some(colon) if authority.as_bytes().get(colon) == Some(&b':') => {
            (&authority[..colon], &authority[colon + 1..])
        }
        _ => (&**authority, ""),
    };
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_valid = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            !host.ends_with('.')
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_'))
        }
    };
    if !is_valid || host.len() > 255 || !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let is_lower = !host.bytes().any(|byte| byte.is_ascii_uppercase());
    Some(if is_lower { authority.slice_ref(host) } else { host.to_ascii_lowercase().into() })
}

pub fn query_pairs(query: &str) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    form_urlencoded::parse(query.as_bytes())
}

/// The query without the parameters whose decoded name `unwanted` picks; the rest stays as written.
pub fn query_without(query: &str, unwanted: impl Fn(&str) -> bool) -> String {
    let kept = query.split('&').filter(|pair| !query_pairs(pair).any(|(name, _)| unwanted(&name)));
    kept.collect::<Vec<_>>().join("&")
}

pub fn random_id() -> String {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid().to_string()
}
