//! Who connected to Envoy, as ext_authz would tell it.

use std::net::SocketAddr;
use std::sync::Once;

use doorward::embed::CheckRequest;

use crate::abi::{Attribute, Stream};

/// The filter state in which deploy/envoy/peer-filter.yaml keeps the connection's address.
const PEER_KEY: &str = "doorward.peer";

pub fn describe(stream: &Stream, mut request: CheckRequest) -> CheckRequest {
    if let Some(address) = address(stream) {
        request = request.peer(address);
    }
    let sha256 = stream.attribute(Attribute::PeerSha256);
    if sha256.is_empty() {
        return request;
    }
    let names = [Attribute::PeerUriName, Attribute::PeerDnsName, Attribute::PeerSubject];
    let principal = names.into_iter().map(|name| stream.attribute(name)).find(|name| !name.is_empty());
    request.client_certificate(principal.unwrap_or_default(), sha256)
}

/// Envoy may have taken `source.address` from `x-forwarded-for` or another header. It reads no port there,
/// and a connection always has one.
fn address(stream: &Stream) -> Option<SocketAddr> {
    static WARNING: Once = Once::new();
    let parse = |bytes| str::from_utf8(bytes).ok()?.parse::<SocketAddr>().ok();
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
