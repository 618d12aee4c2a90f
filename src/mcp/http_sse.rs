//! Recognises the HTTP+SSE transport of revision 2024-11-05, whose replies come on a stream of their own.

use super::session::SESSION_HEADER;
use crate::request::{Request, query_pairs};

/// Whether the request opens that stream, or posts a message for it.
pub fn is_http_sse(request: &Request) -> bool {
    let has = |name| request.headers.get(name).is_some();
    let takes_events =
        || request.headers.get("accept").is_some_and(|accept| accept.contains("text/event-stream"));
    match &*request.method {
        // A Streamable HTTP client opens a stream only after its handshake, and shows that in a header.
        "GET" => {
            takes_events() && ![SESSION_HEADER, "mcp-protocol-version", "last-event-id"].into_iter().any(has)
        }
        "POST" => {
            let names_session = |name: &str| name.eq_ignore_ascii_case("sessionid") || name == "session_id";
            query_pairs(request.raw_query()).any(|(name, _)| names_session(&name))
                && !takes_events()
                && !has(SESSION_HEADER)
        }
        _ => false,
    }
}
