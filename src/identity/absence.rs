//! Why a request that seems to carry a credential has none. Only a refusal asks.

use super::source::{Source, scheme};
use super::{Chain, DpopMode};
use crate::decision::{Cause, Code, Denial};
use crate::request::Request;

/// Only these are named in the log, since any other first word may be part of a credential.
const SCHEMES: [&str; 9] =
    ["ApiKey", "AWS4-HMAC-SHA256", "Basic", "Bearer", "Digest", "DPoP", "JWT", "Negotiate", "Token"];
const SCHEME_MESSAGE: &str = "This request needs credentials. Start its Authorization header with a scheme that WWW-Authenticate names.";

impl Chain {
    /// The refusal of a request in which no member found a credential.
    pub fn missing(&self, request: &Request) -> Denial {
        let names = self.names().collect::<Vec<_>>().join(" or ");
        let mut denial =
            Denial::new(Code::MissingCredentials, format_args!("the request has no credentials for {names}"));
        let mut sources = self.members().filter_map(|member| member.source());
        let is_unread =
            request.headers.get("authorization").is_some() && !sources.any(Source::reads_authorization);
        for (name, member) in &self.members {
            let note = match member.source() {
                None => member.why_absent(request),
                Some(source) => match wrong_scheme(source, member.dpop(), request) {
                    Some(fault) => {
                        denial.cause = Some(Cause::WrongScheme);
                        // The challenge tells the client as much.
                        if source.reads_authorization() {
                            denial.message = SCHEME_MESSAGE.into();
                        }
                        Some(fault)
                    }
                    None => {
                        is_unread.then(|| format!("it reads {}, and not `authorization`", source.places()))
                    }
                },
            };
            if let Some(note) = note {
                denial.why += &format!("; {name}: {note}");
            }
        }
        denial
    }
}

fn wrong_scheme(source: &Source, dpop: Option<DpopMode>, request: &Request) -> Option<String> {
    let (header, usual) = source.needed_scheme()?;
    let needed = if dpop == Some(DpopMode::Required) { "DPoP" } else { usual };
    let value = request.headers.get(header)?.trim();
    let fault = match SCHEMES.iter().find(|known| scheme(value, known).is_some()) {
        _ if value.is_empty() => "is empty".into(),
        _ if !value.contains([' ', '\t']) => "has no scheme".into(),
        Some(known) => format!("has the scheme `{known}`"),
        None => "has another scheme".into(),
    };
    Some(format!("the `{header}` header {fault}, and must be `{needed} CREDENTIAL`"))
}
