//! A reply in the form from which nginx can rebuild it.
//!
//! `auth_request` takes only 2xx, 401 and 403, drops the body, and reads one line of a repeated header.

use crate::decision::Reply;

/// The size of the header that carries a refusal's body. A longer body is left out.
const MAX_BODY_BYTES: usize = 4096;

pub fn adapt(mut reply: Reply) -> Reply {
    join_challenges(&mut reply);
    let is_allow = reply.status == 200;
    let status = if is_allow { 200 } else { 403 };
    let mut adapted = Reply { status, headers: Vec::new(), body: String::new() };
    let mut cookies = 0;
    for (name, value) in reply.headers {
        match &*name {
            "set-cookie" => {
                cookies += 1;
                adapted.headers.push((format!("x-doorward-cookie-{cookies}").into(), value));
            }
            _ => adapted.headers.push((name, value)),
        }
    }
    if is_allow || reply.body.len() > MAX_BODY_BYTES {
        return adapted;
    }
    adapted.header("x-doorward-body", &reply.body.replace(['\r', '\n', '\t'], " "))
}

pub fn join_challenges(reply: &mut Reply) {
    const NAME: &str = "www-authenticate";
    let lines: Vec<_> =
        reply.headers.extract_if(.., |(name, _)| name == NAME).map(|(_, line)| line).collect();
    if !lines.is_empty() {
        reply.headers.push((NAME.into(), lines.join(", ").into()));
    }
}
