//! The parts of a decision, in no protocol's terms: edits, replies and denials.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;
use serde_json::{Map, Value};

use crate::request::{Pair, query_without};

/// Who and what a decision was about. A part that was never reached is empty.
#[derive(Clone, Default)]
pub struct Labels {
    pub host: ByteString,
    pub route: ByteString,
    pub subject: ByteString,
}

impl Labels {
    /// Those that are known, and the reason code.
    pub fn metadata(&self, code: &'static str) -> impl Iterator<Item = (&'static str, ByteString)> + use<> {
        let Self { host, route, subject } = self.clone();
        let fields =
            [("subject", subject), ("host", host), ("route", route), ("code", ByteString::from_static(code))];
        fields.into_iter().filter(|(_, value)| !value.is_empty())
    }

    /// A key that a policy may add to those. Envoy's access log splits a key at `:`.
    pub fn metadata_key(key: &str) -> Result<ByteString, String> {
        if matches!(key, "subject" | "host" | "route" | "code") {
            return Err(format!("Doorward sets the metadata `{key}` itself"));
        }
        if key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte)) {
            return Err(format!("{key:?} is not made of letters, digits, `_`, `-` and `.`"));
        }
        Ok(key.into())
    }

    /// A string as it is, and anything else but `null` as JSON.
    pub fn metadata_value(value: &Value) -> Option<ByteString> {
        match value {
            Value::Null => None,
            Value::String(text) => Some(text.as_str().into()),
            other => Some(other.to_string().into()),
        }
    }
}

/// How an allowed request changes on its way. No name is in both `set` and `remove`.
#[derive(Default)]
pub struct Edits {
    pub set: Vec<Pair>,
    pub remove: Vec<ByteString>,
    pub remove_query: Vec<ByteString>,
    /// Added to the response that the client gets.
    pub client_headers: Vec<Pair>,
    /// The policy's own dynamic metadata.
    pub metadata: Vec<Pair>,
    pub body: Option<Bytes>,
    /// Present where the body of an MCP server's reply must change.
    pub reply_filter: Option<ReplyFilter>,
    /// Present where the reply may begin or confirm an MCP session.
    pub session_binder: Option<SessionBinder>,
}

impl Edits {
    /// `uri` without the parameters of `remove_query`. `None` if it stays as it is.
    pub fn path(&self, uri: &str) -> Option<String> {
        if self.remove_query.is_empty() {
            return None;
        }
        let (path, query) = uri.split_once('?')?;
        let query = query_without(query, |name| self.remove_query.iter().any(|unwanted| unwanted == name));
        Some(if query.is_empty() { path.into() } else { format!("{path}?{query}") })
    }

    /// Adds the header edits that a new body and a filtered reply need, for a gateway that can carry those out.
    pub fn add_framing(&mut self) {
        if let Some(body) = &self.body {
            self.set.push(("content-length".into(), body.len().to_string().into()));
            self.remove.push("transfer-encoding".into());
        }
        // A compressed reply could not be filtered.
        if self.reply_filter.is_some() {
            self.remove.push("accept-encoding".into());
        }
    }
}

/// Takes whether the server accepted the request, and the reply's session id. Gives the id that the client gets in its place.
pub type SessionBinder = Arc<dyn Fn(bool, Option<&str>) -> Option<String> + Send + Sync>;

#[derive(Clone)]
pub enum ReplyFilter {
    /// Lists keep only what the caller may see.
    Lists(Visibility),
    /// The reply stays whole, and is marked as this caller's alone.
    CacheScope,
}

/// Tells whether the caller may see a tool, prompt or resource.
pub type Visibility = Arc<dyn Fn(Listed, &str) -> bool + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    Tool,
    Prompt,
    Resource,
}

/// A whole HTTP response for the client.
#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<Pair>,
    pub body: String,
}

impl Reply {
    pub fn new(status: u16, content_type: &'static str, body: String) -> Self {
        Self { status, headers: Vec::new(), body }
            .header("content-type", content_type)
            .header("cache-control", "no-store")
            .header("x-content-type-options", "nosniff")
    }

    pub fn json(status: u16, body: &Value) -> Self {
        Self::new(status, "application/json", body.to_string())
    }

    /// A page for a person. `content` is HTML.
    pub fn page(status: u16, title: &'static str, content: &str) -> Self {
        let html = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title>\n\
             <body style=\"font: 1rem/1.5 system-ui; color-scheme: light dark; max-width: 36rem; margin: 15vh auto; padding: 0 1rem\">\n\
             <h1>{title}</h1>\n{content}"
        );
        Self::new(status, "text/html; charset=utf-8", html)
            .header("content-security-policy", "default-src 'none'; style-src 'unsafe-inline'")
    }

    pub fn redirect(location: &str) -> Self {
        Self::new(302, "text/plain", String::new()).header("location", location)
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((ByteString::from_static(name), crate::request::header_value(value)));
        self
    }

    pub fn replace_header(&mut self, name: ByteString, value: ByteString) {
        self.headers.retain(|(known, _)| *known != name);
        self.headers.push((name, value));
    }

    /// Adds `headers`, in place of those that have their names.
    pub fn replace_headers(&mut self, headers: Vec<Pair>) {
        self.headers.retain(|(name, _)| !headers.iter().any(|(theirs, _)| theirs == name));
        self.headers.extend(headers);
    }

    /// A redirect without a `location`.
    pub fn leads_nowhere(&self) -> bool {
        (300..400).contains(&self.status) && !self.headers.iter().any(|(name, _)| name == "location")
    }
}

/// The reason for a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    BadRequest,
    BodyTooLarge,
    RateLimited,
    MissingCredentials,
    InvalidCredentials,
    UnknownHost,
    InsufficientScope,
    PolicyDenied,
    UserRejected,
    NotAuthorized,
    ApprovalPending,
    BackendUnavailable,
    KeysUnavailable,
    StoreUnavailable,
    Overloaded,
}

impl Code {
    pub const ALL: [Self; 15] = [
        Self::BadRequest,
        Self::BodyTooLarge,
        Self::RateLimited,
        Self::MissingCredentials,
        Self::InvalidCredentials,
        Self::UnknownHost,
        Self::InsufficientScope,
        Self::PolicyDenied,
        Self::UserRejected,
        Self::NotAuthorized,
        Self::ApprovalPending,
        Self::BackendUnavailable,
        Self::KeysUnavailable,
        Self::StoreUnavailable,
        Self::Overloaded,
    ];

    pub fn status(self) -> u16 {
        self.row().1
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    fn row(self) -> (&'static str, u16, &'static str) {
        match self {
            Self::BadRequest => ("bad_request", 400, "The request is malformed."),
            Self::BodyTooLarge => ("body_too_large", 413, "The request body is too large."),
            Self::RateLimited => ("rate_limited", 429, "Too many requests. Try again later."),
            Self::MissingCredentials => ("missing_credentials", 401, "This request needs credentials."),
            Self::InvalidCredentials => ("invalid_credentials", 401, "The credentials were not accepted."),
            Self::UnknownHost => ("unknown_host", 403, "No policy covers this host."),
            Self::InsufficientScope => ("insufficient_scope", 403, "The credentials lack a required scope."),
            Self::PolicyDenied => ("policy_denied", 403, "The policy does not allow this request."),
            Self::UserRejected => {
                ("user_rejected", 403, "An approver rejected this request. Do not retry it.")
            }
            Self::NotAuthorized => (
                "not_authorized",
                403,
                "Nobody approved this request in time. A retry asks for approval again.",
            ),
            Self::ApprovalPending => {
                ("approval_pending", 403, "This request awaits approval. Retry the same request later.")
            }
            Self::BackendUnavailable => {
                ("backend_unavailable", 503, "The policy service gave no answer. Try again later.")
            }
            Self::KeysUnavailable => {
                ("keys_unavailable", 503, "Credentials cannot be checked now. Try again later.")
            }
            Self::StoreUnavailable => ("store_unavailable", 503, "A store is unavailable. Try again later."),
            Self::Overloaded => ("overloaded", 503, "The request could not be checked now. Try again later."),
        }
    }
}

/// The causes of a refusal that have a usual fix. Where there are several, the first listed is the likeliest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// Of DPoP.
    BadProof,
    Expired,
    NotYetValid,
    BadSignature,
    WrongAudience,
    WrongIssuer,
    NotAJwt,
    UnknownKey,
    /// Of the header that should hold a credential.
    WrongScheme,
    Preflight,
    NoRoute,
    /// It is over the route's `max_bytes`.
    LongBody,
    /// A rule read something that is not there.
    MissingValue,
}

/// The refusal that ends a check. It is boxed inside, so that a step's `Result` stays small.
#[derive(Clone, Debug)]
pub struct Denial(Box<DenialFields>);

#[derive(Clone, Debug)]
pub struct DenialFields {
    pub code: Code,
    pub status: u16,
    /// A rule chose the status, even if it is its code's usual one.
    pub has_own_status: bool,
    /// For the client.
    pub message: Cow<'static, str>,
    /// For the log and `explain`. Never a credential, a query value or a body.
    pub why: String,
    pub cause: Option<Cause>,
    /// The record that it was refused on, or must wait for.
    pub approval_id: Option<String>,
    pub headers: Vec<Pair>,
    /// More members for the client's JSON body.
    pub extra: Map<String, Value>,
    /// A backend's own body, sent in place of ours.
    pub relayed_body: Option<String>,
    /// The JSON-RPC error code on MCP routes, where the status does not imply it.
    pub rpc_code: Option<i64>,
    /// Signing in again would only lead back here.
    pub is_final: bool,
    /// An MCP client acts on its HTTP status, so it is never sent in a 200.
    pub keeps_status: bool,
    /// For a person who gets this as a page.
    pub link: Option<Link>,
}

/// A next step.
#[derive(Clone, Debug)]
pub struct Link {
    pub text: &'static str,
    pub url: String,
}

impl Link {
    pub fn html(&self) -> String {
        format!("<a href=\"{}\">{}</a>", escape_html(&self.url), escape_html(self.text))
    }
}

pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

impl Deref for Denial {
    type Target = DenialFields;

    fn deref(&self) -> &DenialFields {
        &self.0
    }
}

impl DerefMut for Denial {
    fn deref_mut(&mut self) -> &mut DenialFields {
        &mut self.0
    }
}

impl Denial {
    pub fn new(code: Code, why: impl Display) -> Self {
        let (_, status, message) = code.row();
        Self(Box::new(DenialFields {
            code,
            status,
            has_own_status: false,
            message: message.into(),
            why: why.to_string(),
            cause: None,
            approval_id: None,
            headers: Vec::new(),
            extra: Map::new(),
            relayed_body: None,
            rpc_code: None,
            is_final: false,
            keeps_status: false,
            link: None,
        }))
    }

    /// A fault of the request itself, which the client is told. So `why` must not quote the policy, unless the message is then replaced.
    pub fn bad_request(why: impl Display) -> Self {
        let message = format!("The request is malformed: {why}.");
        Self::new(Code::BadRequest, why).message(message)
    }

    pub fn because(mut self, cause: impl Into<Option<Cause>>) -> Self {
        self.cause = cause.into();
        self
    }

    pub fn status(mut self, status: u16) -> Self {
        self.status = status;
        self
    }

    pub fn message(mut self, message: impl Into<Cow<'static, str>>) -> Self {
        self.message = message.into();
        self
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((ByteString::from_static(name), crate::request::header_value(value)));
        self
    }

    pub fn extra(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.extra.insert(name.to_owned(), value.into());
        self
    }

    pub fn link(mut self, link: Link) -> Self {
        self.link = Some(link);
        self
    }

    pub fn rpc_code(mut self, code: i64) -> Self {
        self.rpc_code = Some(code);
        self
    }
}
