//! The likely fix for a refusal that `explain` shows.

use super::explanation::{Explanation, Mark};
use crate::decision::{Cause, Code};
use crate::engine::{Snapshot, Verdict};

pub fn hint(explanation: &Explanation, snapshot: &Snapshot) -> Option<String> {
    let Verdict::Deny(code, _) = &explanation.decision.verdict else { return None };
    let cause = explanation.steps.iter().find_map(|step| match step.mark {
        Mark::Refused(cause) => cause,
        Mark::Passed | Mark::Noted => None,
    });
    let hint = match code {
        Code::UnknownHost => {
            let mut names: Vec<&str> = snapshot.hosts.iter().map(|host| &*host.name).collect();
            names.sort_unstable();
            let more = if names.len() > 10 { ", …" } else { "" };
            names.truncate(10);
            return Some(format!("check the URL, or the `domains` of the hosts: {}{more}", names.join(", ")));
        }
        Code::MissingCredentials if cause.is_none() => {
            r#"send a credential with -H, or stand in for one with --claims '{"sub": "alice"}'"#
        }
        Code::MissingCredentials | Code::InvalidCredentials | Code::PolicyDenied | Code::BodyTooLarge => {
            fix(cause?)
        }
        Code::InsufficientScope => "scopes come from the `scope` or `scp` claim; ask the issuer for this one",
        Code::ApprovalPending => "every other step passed; a running server would put this to an approver",
        Code::BackendUnavailable if cause == Some(Cause::MissingValue) => {
            "no call was made; refuse such requests in an earlier rule, or give a default with `orValue`"
        }
        Code::BackendUnavailable => "the backend was called from this machine; check its `url` and `timeout`",
        Code::KeysUnavailable => {
            "the issuer was called from this machine; --claims tries the rest without it"
        }
        _ => return None,
    };
    Some(hint.into())
}

fn fix(cause: Cause) -> &'static str {
    match cause {
        Cause::BadProof => "sign a new proof for this method, URL and token, with the key that got the token",
        Cause::Expired => "get a new token; if it is new, compare the clocks and see `clock_skew`",
        Cause::NotYetValid => "compare the issuer's clock with this one, and see `clock_skew`",
        Cause::BadSignature => "the token was altered, or signed by a key other than the authenticator's",
        Cause::WrongAudience => {
            "ask the issuer for a token for this API, or add the token's value to `audience`"
        }
        Cause::WrongIssuer => "`issuer` must equal the token's `iss` exactly, down to a final slash",
        Cause::NotAJwt => {
            "check that the client sends the whole token; an opaque one needs an `introspection` authenticator"
        }
        Cause::UnknownKey => "check that the authenticator's keys are those of the token's issuer",
        Cause::WrongScheme => "write the scheme and a space before the credential, or see `from.scheme`",
        Cause::Preflight => {
            "browsers send a preflight without credentials; once it passes, the upstream must answer it"
        }
        Cause::LongBody => "raise the route's `body.max_bytes`, and the gateway's own limit with it",
        Cause::NoRoute => "add a route for this method and path, or list the path under `public`",
        Cause::MissingValue => "a rule that reads a missing value refuses; test for it first with `has(…)`",
    }
}
