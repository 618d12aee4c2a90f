//! The likely fix for a refusal that `explain` shows.

use crate::decision::Code;
use crate::engine::{Mark, SimulationResult, Snapshot, Verdict};

/// By a phrase of the refusal's cause. The first that fits is given.
const CREDENTIALS: [(&str, &str); 7] = [
    ("expired", "get a new token; if it is new, compare the clocks and see `clock_skew`"),
    ("not valid for another", "compare the issuer's clock with this one, and see `clock_skew`"),
    ("signature", "the token was altered, or signed by a key other than the authenticator's"),
    ("`aud` is", "ask the issuer for a token for this API, or add the token's value to `audience`"),
    ("`iss` is", "`issuer` must equal the token's `iss` exactly, down to a final slash"),
    ("not a JWT", "an opaque token needs an `introspection` authenticator"),
    ("the issuer has no", "check that the authenticator's keys are those of the token's issuer"),
];
const POLICY: [(&str, &str); 2] = [
    ("no route matches", "add a route for this method and path, or list the path under `public`"),
    ("failed: there is no", "a rule that reads a missing value refuses; test for it first with `has(…)`"),
];

pub fn hint(result: &SimulationResult, snapshot: &Snapshot) -> Option<String> {
    let Verdict::Deny(code, _) = &result.decision.verdict else { return None };
    let cause = &result.steps.iter().rfind(|step| matches!(step.mark, Mark::Refused))?.detail;
    let by_cause = |hints: &[(&str, &'static str)]| {
        hints.iter().find(|(phrase, _)| cause.contains(phrase)).map(|(_, hint)| *hint)
    };
    let hint = match code {
        Code::UnknownHost => {
            let mut names: Vec<&str> = snapshot.hosts.iter().map(|host| &*host.name).collect();
            names.sort_unstable();
            let more = if names.len() > 10 { ", …" } else { "" };
            names.truncate(10);
            return Some(format!("check the URL, or the `domains` of the hosts: {}{more}", names.join(", ")));
        }
        Code::MissingCredentials => {
            r#"send a credential with -H, or stand in for one with --claims '{"sub": "alice"}'"#
        }
        Code::InvalidCredentials => by_cause(&CREDENTIALS)?,
        Code::InsufficientScope => "scopes come from the `scope` or `scp` claim; ask the issuer for this one",
        Code::PolicyDenied => by_cause(&POLICY)?,
        Code::BodyTooLarge => "raise the route's `body.max_bytes`, and the gateway's own limit with it",
        Code::ApprovalPending => "every other step passed; a running server would put this to an approver",
        Code::BackendUnavailable => "the backend was called from this machine; check its `url` and `timeout`",
        Code::KeysUnavailable => {
            "the issuer was called from this machine; --claims tries the rest without it"
        }
        _ => return None,
    };
    Some(hint.into())
}
