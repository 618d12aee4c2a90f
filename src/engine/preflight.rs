//! Says why a CORS preflight was refused. Its browser reports only a CORS error, on another request.

use crate::decision::{Cause, Code, Denial};
use crate::policy::{Host, asked_method, unlike_a_preflight};
use crate::request::Request;

/// Adds to a refusal that `allow_preflight` is there to prevent.
pub fn annotate(denial: &mut Denial, host: &Host, request: &Request) {
    let is_usual = denial.code == Code::MissingCredentials || denial.cause == Some(Cause::NoRoute);
    if !is_usual || asked_method(request).is_none() {
        return;
    }
    let note = match unlike_a_preflight(request) {
        Some(part) => {
            &format!("it is like a CORS preflight, but `allow_preflight` passes none that has {part}")
        }
        None if host.allow_preflight => {
            "it is a CORS preflight, which `allow_preflight` passes only if it has no body \
             and a route takes the method that it asks about"
        }
        None => {
            denial.cause = Some(Cause::Preflight);
            "it is a CORS preflight: set `allow_preflight: true` on the host to let it through"
        }
    };
    denial.why += &format!("; {note}");
}
