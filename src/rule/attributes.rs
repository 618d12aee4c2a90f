//! All that is known of a request when a rule is evaluated.

use std::sync::LazyLock;

use bytestring::ByteString;

use super::Rule;
use crate::decision::Denial;
use crate::json::{Document, MAX_TRUSTED_DEPTH};
use crate::request::{Headers, Pair, Principal, Request, Target};

#[derive(Clone, Copy)]
pub struct Attributes<'a> {
    pub request: &'a Request,
    pub target: &'a Target,
    /// `None` for an anonymous caller.
    pub principal: Option<&'a Principal>,
    pub body: Option<&'a Document>,
    pub mcp: Option<McpAttributes<'a>>,
    /// The replies of the lookups that were made for it, by name.
    pub lookups: &'a [(ByteString, Document)],
    pub response: Option<&'a ServiceResponse>,
    pub denial: Option<&'a Denial>,
}

impl<'a> Attributes<'a> {
    /// For rules that read only `identity`, `claims` and `now`.
    pub fn of_caller(principal: Option<&'a Principal>) -> Self {
        static NOTHING: LazyLock<(Request, Target)> = LazyLock::new(Default::default);
        Self::of_request(&NOTHING.0, &NOTHING.1, principal)
    }

    pub fn of_request(request: &'a Request, target: &'a Target, principal: Option<&'a Principal>) -> Self {
        Self { request, target, principal, body: None, mcp: None, lookups: &[], response: None, denial: None }
    }

    pub fn lookup(&self, name: &str) -> Option<&'a Document> {
        self.lookups.iter().find(|(known, _)| known == name).map(|(_, reply)| reply)
    }

    pub fn has_lookups_of(&self, rule: &Rule) -> bool {
        rule.reads().lookups().all(|name| self.lookup(name).is_some())
    }

    /// As the policy wrote it, so that a rule means the same in a resource as in a file.
    pub fn authenticator(&self) -> &'a str {
        let name = self.principal.map_or("anonymous", |caller| &caller.authenticator);
        let local = |namespace: &str| name.strip_prefix(namespace)?.strip_prefix('/');
        self.target.namespace.as_deref().and_then(local).unwrap_or(name)
    }

    pub fn subject(&self) -> &'a str {
        self.principal.map_or("", |principal| &principal.subject)
    }
}

/// The reply of a service that says who the caller is.
pub struct ServiceResponse {
    pub status: u16,
    pub headers: Headers,
    /// `None` if it is empty or not JSON.
    pub body: Option<Document>,
}

impl ServiceResponse {
    pub fn new(status: u16, headers: Vec<Pair>, body: bytes::Bytes) -> Self {
        let body = Document::read(body, MAX_TRUSTED_DEPTH).ok();
        Self { status, headers: Headers::from_lines(headers), body }
    }
}

#[derive(Clone, Copy)]
pub struct McpAttributes<'a> {
    pub method: &'a str,
    pub name: &'a str,
    pub arguments: &'a Document,
}

impl<'a> McpAttributes<'a> {
    pub fn named(method: &'a str, name: &'a str) -> Self {
        static NO_ARGUMENTS: LazyLock<Document> = LazyLock::new(Document::empty_object);
        Self { method, name, arguments: &NO_ARGUMENTS }
    }
}
