//! All that is known of a request when a rule is evaluated.

use std::sync::LazyLock;

use crate::json::Document;
use crate::request::{Principal, Request, Target};

#[derive(Clone, Copy)]
pub struct Attributes<'a> {
    pub request: &'a Request,
    pub target: &'a Target,
    /// `None` for an anonymous caller.
    pub principal: Option<&'a Principal>,
    pub body: Option<&'a Document>,
    pub mcp: Option<McpAttributes<'a>>,
}

impl<'a> Attributes<'a> {
    /// For rules that read only `identity`, `claims` and `now`.
    pub fn of_caller(principal: Option<&'a Principal>) -> Self {
        static NOTHING: LazyLock<(Request, Target)> = LazyLock::new(Default::default);
        Self { request: &NOTHING.0, target: &NOTHING.1, principal, body: None, mcp: None }
    }

    pub fn subject(&self) -> &'a str {
        self.principal.map_or("", |principal| &principal.subject)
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
