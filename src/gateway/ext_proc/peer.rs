//! Who connected to Envoy, as ext_authz would tell it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Once;

use envoy_types::pb::google::protobuf::{Struct, value::Kind};
use http::HeaderMap;

use crate::request::Peer;

/// The filter's gRPC metadata with the connection's address. No attribute is sure to hold that.
const PEER_KEY: &str = "doorward.peer";
/// In the order in which ext_authz picks the principal.
const PRINCIPALS: [&str; 3] = [
    "connection.uri_san_peer_certificate",
    "connection.dns_san_peer_certificate",
    "connection.subject_peer_certificate",
];

pub fn of(attributes: &HashMap<String, Struct>, metadata: &HeaderMap) -> Peer {
    let attribute =
        |name: &str| match attributes.values().find_map(|all| all.fields.get(name))?.kind.as_ref()? {
            Kind::StringValue(text) if !text.is_empty() => Some(text.as_str()),
            _ => None,
        };
    let told = metadata.get(PEER_KEY).and_then(|peer| peer.to_str().ok());
    Peer {
        address: told.and_then(of_connection).or_else(|| of_connection(attribute("source.address")?)),
        principal: PRINCIPALS.into_iter().find_map(attribute).unwrap_or_default().into(),
        ..Peer::default()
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
