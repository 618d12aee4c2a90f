//! Who connected to Envoy and to what, as ext_authz would tell it.

use std::net::SocketAddr;
use std::sync::Once;

use doorward::embed::{Authorizer, CheckRequest};

use crate::abi::{Attribute, Stream};

/// The filter state in which deploy/envoy/peer-filter.yaml keeps the connection's address.
const PEER_KEY: &str = "doorward.peer";

pub fn describe(stream: &Stream, authorizer: &Authorizer, mut request: CheckRequest) -> CheckRequest {
    if let Some(address) = address(stream) {
        request = request.peer(address);
    }
    if authorizer.wants_connection() {
        let own = first(stream, [Attribute::LocalUriName, Attribute::LocalDnsName, Attribute::LocalSubject]);
        request = request
            .destination(parse(stream.attribute(Attribute::DestinationAddress)), own)
            .client_certificate_subject(stream.attribute(Attribute::PeerSubject));
    }
    // Envoy 1.38 logs an error each time that it is asked for this.
    if authorizer.wants_sni() {
        request = request.sni(stream.attribute(Attribute::ServerName));
    }
    if authorizer.wants_metadata() {
        request = with_metadata(stream, request);
    }
    let sha256 = stream.attribute(Attribute::PeerSha256);
    if sha256.is_empty() {
        return request;
    }
    let names = [Attribute::PeerUriName, Attribute::PeerDnsName, Attribute::PeerSubject];
    request.client_certificate(first(stream, names), sha256)
}

fn with_metadata(stream: &Stream, mut request: CheckRequest) -> CheckRequest {
    for namespace in stream.metadata_namespaces() {
        let members = stream
            .metadata_keys(namespace)
            .into_iter()
            .map(|key| (str::from_utf8(key.bytes()).unwrap_or_default(), stream.metadata(namespace, key)));
        request = request.metadata(&String::from_utf8_lossy(namespace.bytes()), members);
    }
    request
}

fn first(stream: &Stream, names: [Attribute; 3]) -> &[u8] {
    names.into_iter().map(|name| stream.attribute(name)).find(|name| !name.is_empty()).unwrap_or_default()
}

fn parse(address: &[u8]) -> Option<SocketAddr> {
    str::from_utf8(address).ok()?.parse().ok()
}

/// Envoy may have taken `source.address` from `x-forwarded-for` or another header. It reads no port there,
/// and a connection always has one.
fn address(stream: &Stream) -> Option<SocketAddr> {
    static WARNING: Once = Once::new();
    let source = parse(stream.attribute(Attribute::SourceAddress))?;
    if source.port() != 0 {
        return Some(source);
    }
    let kept = parse(stream.filter_state(PEER_KEY)).filter(|address| address.port() != 0);
    if kept.is_none() {
        WARNING.call_once(|| {
            tracing::warn!(
                event = "client_address_unknown",
                why =
                    "Envoy took the client's address from a header; keep the connection's in `doorward.peer`"
            );
        });
    }
    kept
}
