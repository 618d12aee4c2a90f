//! A refusal as a page, for a person in a browser.

use crate::decision::{Denial, Reply, escape_html};
use crate::request::Request;

pub fn reply(denial: &Denial, request: &Request) -> Reply {
    let title = http::StatusCode::from_u16(denial.status)
        .ok()
        .and_then(|status| status.canonical_reason())
        .unwrap_or("Refused");
    let content = format!(
        "<p>{}</p>\n{}<p><small>Code <code>{}</code>, request <code>{}</code></small></p>\n",
        escape_html(&denial.message),
        denial.link.as_ref().map(|link| format!("<p>{}</p>\n", link.html())).unwrap_or_default(),
        denial.code.name(),
        escape_html(&request.id),
    );
    Reply::page(denial.status, title, &content)
}
