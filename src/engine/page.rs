//! A refusal as a page, for a person in a browser.

use crate::decision::{Denial, Reply};
use crate::request::Request;

pub fn reply(denial: &Denial, request: &Request) -> Reply {
    Reply::new(denial.status, "text/html; charset=utf-8", html(denial, request))
        .header("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'")
}

fn html(denial: &Denial, request: &Request) -> String {
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let title = http::StatusCode::from_u16(denial.status)
        .ok()
        .and_then(|status| status.canonical_reason())
        .unwrap_or("Refused");
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n\
         <body style=\"font: 1rem/1.5 system-ui; color-scheme: light dark; max-width: 36rem; margin: 15vh auto; padding: 0 1rem\">\n\
         <h1>{title}</h1>\n<p>{}</p>\n<p><small>Code <code>{}</code>, request <code>{}</code></small></p>\n",
        escape(&denial.message),
        denial.code.name(),
        escape(&request.id),
    )
}
