//! Who connected to Envoy and to what, as ext_authz would tell it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Once;

use bytes::Bytes;
use envoy_types::pb::google::protobuf::{Struct, value::Kind};
use http::HeaderMap;

use crate::request::{Destination, FilterMetadata, Peer, Request};

/// The filter's gRPC metadata with the connection's address. No attribute is sure to hold that.
const PEER_KEY: &str = "doorward.peer";
/// In the order in which ext_authz picks the principal.
const PRINCIPALS: [&str; 3] = [
    "connection.uri_san_peer_certificate",
    "connection.dns_san_peer_certificate",
    "connection.subject_peer_certificate",
];
const OWN_PRINCIPALS: [&str; 3] = [
    "connection.uri_san_local_certificate",
    "connection.dns_san_local_certificate",
    "connection.subject_local_certificate",
];

/// A request with all that the attributes and the metadata say, and nothing else.
pub fn describe(
    attributes: &HashMap<String, Struct>,
    filter_metadata: Bytes,
    metadata: &HeaderMap,
) -> Request {
    let attribute =
        |name: &str| match attributes.values().find_map(|all| all.fields.get(name))?.kind.as_ref()? {
            Kind::StringValue(text) if !text.is_empty() => Some(text.as_str()),
            _ => None,
        };
    let told = metadata.get(PEER_KEY).and_then(|peer| peer.to_str().ok());
    let text = |name| attribute(name).unwrap_or_default().into();
    let peer = Peer {
        address: told.and_then(of_connection).or_else(|| of_connection(attribute("source.address")?)),
        principal: PRINCIPALS.into_iter().find_map(attribute).unwrap_or_default().into(),
        certificate: text("connection.peer_certificate"),
        certificate_sha256: text("connection.sha256_peer_certificate_digest"),
        certificate_subject: text("connection.subject_peer_certificate"),
        ..Peer::default()
    };
    Request {
        peer,
        destination: Destination::new(
            attribute("destination.address").and_then(|address| address.parse().ok()),
            OWN_PRINCIPALS.into_iter().find_map(attribute).unwrap_or_default(),
        ),
        sni: text("connection.requested_server_name"),
        metadata: FilterMetadata::Encoded(filter_metadata),
        ..Request::default()
    }
}

/// Envoy may have taken an address from `x-forwarded-for` or another header. It reads no port there,
/// and a connection always has one.
fn of_connection(address: &str) -> Option<SocketAddr> {
    static WARNING: Once = Once::new();
    let address: SocketAddr = address.parse().ok()?;
    if address.port() != 0 {
        return Some(address);
    }
    WARNING.call_once(|| {
        tracing::warn!(
            event = "client_address_unknown",
            why = "Envoy took the client's address from a header; send the connection's in `doorward.peer`"
        );
    });
    None
}
