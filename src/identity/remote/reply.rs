//! From a service's reply to the caller.

use std::sync::Arc;
use std::time::SystemTime;

use bytestring::ByteString;
use chrono::DateTime;
use serde_json::Value;

use super::RemoteSettings;
use crate::decision::{Code, Denial};
use crate::identity::claim_rules::{ClaimRule, ClaimRules};
use crate::identity::jwt::claims;
use crate::identity::source::is_cookie_part;
use crate::load::{ConfigContext, Namespace};
use crate::outbound::{CallError, ErrorKind, Response};
use crate::request::{Pair, Principal, SCOPE_CLAIMS};
use crate::rule::{Attributes, AvailableVariables, ServiceResponse};

/// In Unix seconds. A larger number is in a smaller unit, and would never come.
const END_OF_9999: f64 = 253_402_300_800.0;

pub struct Caller {
    pub principal: Arc<Principal>,
    /// The cookies that take the place of the credential, if the service renewed it.
    pub renewal: Vec<Pair>,
}

#[derive(Debug)]
pub struct ReplyReader {
    namespace: Option<Arc<Namespace>>,
    name: ByteString,
    subject: ClaimRule,
    claims: ClaimRules,
    expires: Option<ClaimRule>,
    refuse_on: Vec<u16>,
    cookie: Option<ByteString>,
    /// An expression reads `response.body`.
    needs_body: bool,
}

impl ReplyReader {
    pub fn compile(
        name: &str,
        settings: &RemoteSettings,
        cookie: Option<&ByteString>,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let available = AvailableVariables { response: true, ..AvailableVariables::default() };
        let rule = |source: &String, cx: &ConfigContext| ClaimRule::compile(source, available, cx);
        let mut claims = ClaimRules::compile(&settings.claims, &["sub"], available, &cx.key("claims"));
        if let Some(scopes) = cx.optional("scopes", &settings.scopes, rule).flatten() {
            if SCOPE_CLAIMS.iter().any(|name| settings.claims.contains_key(*name)) {
                cx.key("scopes").error("`claims` gives scopes too", "keep one");
            }
            claims.push("scope", scopes);
        }
        let refuse_on = cx.key("refuse_on").each(&settings.refuse_on, |status, cx| match status {
            300..500 => Some(*status),
            _ => cx.fail(format!("{status} cannot mean a refusal"), "use a status from 300 to 499"),
        });
        let expires = cx.optional("expires", &settings.expires, rule);
        let subject = rule(&settings.subject, &cx.key("subject"))?;
        if !subject.reads("response") {
            return cx.key("subject").fail(
                "`subject` does not read `response`, so every caller would be the same one",
                "write response.body.id, or response.headers[\"NAME\"]",
            );
        }
        let expires = expires?;
        let needs_body =
            claims.iter().chain([&subject]).chain(&expires).any(|rule| rule.reads("response.body"));
        let cookie = cookie.cloned();
        Some(Self {
            namespace: cx.namespace().cloned(),
            name: name.into(),
            subject,
            claims,
            expires,
            refuse_on,
            cookie,
            needs_body,
        })
    }

    /// The caller or the refusal, and the length of the text that is kept of it.
    pub fn read(&self, response: Response) -> Result<(Result<Arc<Caller>, Denial>, usize), CallError> {
        let status = response.status.as_u16();
        let wants_sign_in = status == 401 || self.refuse_on.contains(&status);
        if wants_sign_in || status == 403 {
            let mut denial = refused(format_args!("the service answered {status}"));
            // It knows the user, so its sign-in page would send the browser straight back.
            denial.is_final = !wants_sign_in;
            return Ok((Err(denial), 0));
        }
        if !response.status.is_success() {
            return Err(CallError::status(response.status));
        }
        let headers = response.header_pairs();
        let renewal: Vec<Pair> = headers.iter().filter(|header| self.is_renewal(header)).cloned().collect();
        let renewal_bytes: usize = renewal.iter().map(|(_, line)| line.len()).sum();
        let body = response.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&response.body);
        let reply = ServiceResponse::new(status, headers, response.body.slice_ref(body));
        // Such as a maintenance page, for which nobody should be sent to sign in again.
        if self.needs_body && reply.body.is_none() && !body.trim_ascii().is_empty() {
            return Err(CallError::new(ErrorKind::BadReply, "the reply is not JSON"));
        }
        Ok(match self.principal(&Attributes { response: Some(&reply), ..Attributes::of_caller(None) }) {
            Ok(principal) => {
                let claims_bytes = serde_json::to_vec(&principal.claims).map_or(0, |text| text.len());
                let bytes = claims_bytes + renewal_bytes;
                (Ok(Arc::new(Caller { principal: Arc::new(principal), renewal })), bytes)
            }
            Err(mut denial) if denial.code == Code::PolicyDenied => {
                // The service took the session, and its old cookie may be spent.
                denial.headers.extend(renewal);
                (Err(denial), renewal_bytes)
            }
            Err(denial) => (Err(denial), 0),
        })
    }

    fn principal(&self, attributes: &Attributes) -> Result<Principal, Denial> {
        let source = self.subject.source();
        let subject = match self.subject.value(attributes) {
            Ok(Some(Value::String(name))) if !name.trim().is_empty() => name,
            Ok(Some(Value::Number(id))) if id.is_i64() || id.is_u64() => id.to_string(),
            Ok(_) => return Err(refused(format_args!("the reply names nobody in `{source}`"))),
            Err(error) => return Err(refused(format_args!("the subject `{source}` failed: {error}"))),
        };
        let expires = self.expires.as_ref().map(|rule| expiry(rule, attributes)).transpose()?.flatten();
        Principal::listed(&self.name, &subject, self.claims.evaluate(attributes)?, expires).map_err(refused)
    }

    /// The service may set the cookie that it was shown, and no other.
    fn is_renewal(&self, (header, line): &Pair) -> bool {
        let name = line.split_once('=').map_or("", |(name, _)| name.trim());
        header == "set-cookie"
            && self.cookie.as_ref().is_some_and(|cookie| is_cookie_part(name, cookie))
            && self.namespace.as_ref().is_none_or(|namespace| namespace.may_set_cookie(line))
    }
}

fn expiry(rule: &ClaimRule, attributes: &Attributes) -> Result<Option<SystemTime>, Denial> {
    let failed = |why: &dyn std::fmt::Display| {
        Denial::new(Code::PolicyDenied, format_args!("the expiry `{}` failed: {why}", rule.source()))
    };
    let time = match rule.value(attributes).map_err(|error| failed(&error))? {
        None => return Ok(None),
        Some(Value::String(text)) => match DateTime::parse_from_rfc3339(&text) {
            Ok(time) => Some(time.into()),
            Err(_) => text.parse().ok().and_then(from_seconds),
        },
        Some(other) => other.as_f64().and_then(from_seconds),
    };
    time.map(Some)
        .ok_or_else(|| failed(&"it is not an RFC 3339 time, or Unix seconds; divide milliseconds by 1000"))
}

fn from_seconds(seconds: f64) -> Option<SystemTime> {
    (seconds <= END_OF_9999).then(|| claims::unix_time(seconds))
}

fn refused(why: impl std::fmt::Display) -> Denial {
    Denial::new(Code::InvalidCredentials, why)
}
