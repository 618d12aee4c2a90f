//! The variables that rules read. Each is built only when a rule asks for it.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::{Duration, Instant};

use cel::common::types::{CelBool, CelNull, CelTimestamp};
use cel::common::value::CowVal;
use cel::context::VariableResolver;

use super::selection::Selection;
use super::value::{self, Boxed};
use super::{EvalError, Reads};
use crate::json::{Document, MAX_BUILT_VALUES};
use crate::request::{Pair, Principal, Request, Target, query_pairs};

pub const REQUEST_MEMBERS: [&str; 11] = [
    "method",
    "scheme",
    "host",
    "path",
    "params",
    "query",
    "headers",
    "body",
    "source_ip",
    "source_principal",
    "context",
];
pub const IDENTITY_MEMBERS: [&str; 3] = ["subject", "authenticator", "scopes"];
pub const MCP_MEMBERS: [&str; 3] = ["method", "name", "arguments"];

/// A variable that each turn of a loop reads. It is true until the rule has used up its budget.
pub const STEP: &str = "@step";
pub const MAX_STEPS: u32 = 100_000;
/// One step can scan a whole body, so steps alone do not bound the time.
const MAX_LOOP_TIME: Duration = Duration::from_millis(250);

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
    /// Facts for rules that read only `identity`, `claims` and `now`.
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

pub struct Resolver<'a> {
    attributes: &'a Attributes<'a>,
    body: Option<Boxed<'a>>,
    arguments: Option<Boxed<'a>>,
    steps: AtomicU32,
    first_step: OnceLock<Instant>,
}

impl<'a> Resolver<'a> {
    /// What it builds of the body goes when it does, so a check that waits holds only text.
    pub fn new(attributes: &'a Attributes<'a>, reads: &Reads) -> Result<Self, EvalError> {
        let mut budget = MAX_BUILT_VALUES;
        let mut build = |document: Option<&'a Document>, selection: &Option<Selection>| {
            let Some((document, selection)) = document.zip(selection.as_ref()) else { return Ok(None) };
            match value::select(document.json(), selection, &mut budget) {
                None => Err(EvalError(format!("it reads over {MAX_BUILT_VALUES} values of the body"))),
                built => Ok(built),
            }
        };
        Ok(Self {
            attributes,
            body: build(attributes.body, &reads.body)?,
            arguments: build(attributes.mcp.map(|mcp| mcp.arguments), &reads.arguments)?,
            steps: AtomicU32::new(0),
            first_step: OnceLock::new(),
        })
    }

    pub fn is_exhausted(&self) -> bool {
        self.steps.load(Ordering::Relaxed) > MAX_STEPS
    }

    fn step(&self) -> bool {
        let steps = self.steps.fetch_add(1, Ordering::Relaxed);
        if steps % 16 == 15 && self.first_step.get_or_init(Instant::now).elapsed() > MAX_LOOP_TIME {
            self.steps.store(MAX_STEPS + 1, Ordering::Relaxed);
        }
        !self.is_exhausted()
    }

    fn request(&self, member: &str) -> Option<CowVal<'_, '_>> {
        let Attributes { request, target, .. } = self.attributes;
        Some(CowVal::Owned(match member {
            "method" => value::string(&*request.method),
            "scheme" => value::string(&*request.scheme),
            "host" => value::string(&*target.host),
            "path" => value::string(&*target.path),
            "params" => pairs(target.params.iter()),
            "query" => value::map(query_pairs(&target.query).map(|(name, text)| (name, value::string(text)))),
            "headers" => pairs(request.headers.iter()),
            "body" => {
                return Some(self.body.as_deref().map_or_else(|| CowVal::owned(CelNull), CowVal::Borrowed));
            }
            // Missing rather than empty, so that `source_ip != "…"` cannot hold for an unknown client.
            "source_ip" => value::string(target.source_ip?.to_string()),
            "source_principal" => value::string(&*request.peer.principal),
            "context" => pairs(request.context.iter()),
            _ => return None,
        }))
    }

    fn identity(&self, member: &str) -> Option<CowVal<'_, '_>> {
        let principal = self.attributes.principal;
        Some(CowVal::Owned(match member {
            "subject" => value::string(self.attributes.subject()),
            "authenticator" => {
                value::string(principal.map_or("anonymous", |principal| &principal.authenticator))
            }
            "scopes" => {
                value::list(principal.iter().flat_map(|principal| &principal.scopes).map(value::string))
            }
            _ => return None,
        }))
    }

    fn mcp(&self, member: &str) -> Option<CowVal<'_, '_>> {
        let mcp = self.attributes.mcp.as_ref()?;
        match member {
            "method" => Some(CowVal::Owned(value::string(mcp.method))),
            "name" => Some(CowVal::Owned(value::string(mcp.name))),
            "arguments" => self.arguments.as_deref().map(CowVal::Borrowed),
            _ => None,
        }
    }

    fn claim(&self, path: &str) -> Option<CowVal<'_, '_>> {
        let mut names = path.split('.');
        let top = self.attributes.principal?.claims.get(names.next()?)?;
        names
            .try_fold(top, |claim, name| claim.as_object()?.get(name))
            .map(|claim| CowVal::Owned(value::borrow(claim)))
    }

    fn claims(&self) -> Boxed<'_> {
        let claims = self.attributes.principal.iter().flat_map(|principal| &principal.claims);
        value::map(claims.map(|(name, claim)| (name, value::borrow(claim))))
    }

    fn whole<'b>(
        &'b self,
        members: &[&'static str],
        member: fn(&'b Self, &str) -> Option<CowVal<'b, 'b>>,
    ) -> Boxed<'b> {
        value::map(members.iter().filter_map(|name| Some((*name, member(self, name)?.into_owned()))))
    }
}

impl VariableResolver for Resolver<'_> {
    /// CEL asks for `a.b.c`, then `a.b`, then `a`. Answering the longest spares building the rest.
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        match variable.split_once('.') {
            Some(("claims", path)) => self.claim(path),
            Some(("request", member)) => self.request(member),
            Some(("identity", member)) => self.identity(member),
            Some(("mcp", member)) => self.mcp(member),
            Some(_) => None,
            None => Some(CowVal::Owned(match variable {
                STEP if self.step() => Box::new(CelBool::from(true)),
                "claims" => self.claims(),
                "request" => self.whole(&REQUEST_MEMBERS, Self::request),
                "identity" => self.whole(&IDENTITY_MEMBERS, Self::identity),
                "mcp" => self.whole(&MCP_MEMBERS, Self::mcp),
                "now" => Box::new(CelTimestamp::from(chrono::Utc::now().fixed_offset())),
                _ => return None,
            })),
        }
    }
}

fn pairs<'a>(pairs: impl Iterator<Item = &'a Pair>) -> Boxed<'a> {
    value::map(pairs.map(|(name, text)| (&**name, value::string(&**text))))
}
