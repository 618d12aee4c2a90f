//! Every variable that a rule can read. Its checks at load, its value, what `explain` shows of it and
//! whether a result may be kept for the credential all follow from its line in `VARIABLES`.

use cel::common::types::{CelInt, CelTimestamp};
use indexmap::IndexSet;
use serde_json::{Map, Value};

use super::ambiguity;
use super::attributes::Attributes;
use super::headers::CaseBlind;
use super::value::{self, Boxed};
use crate::json::Document;
use crate::load::Detail;
use crate::request::{Pair, Principal, query_pairs};

pub const DATA: &str = "data";

pub struct Variable {
    /// `group.member`, or one word.
    pub(super) name: &'static str,
    pub(super) needs: Needs,
    pub(super) varies: Varies,
    pub(super) source: Source,
    /// For a map whose keys are noted when a rule names them.
    pub(super) keys: Option<Keys>,
    pub(super) ambiguity: Option<ambiguity::Check>,
    /// For a value that a gateway gives only when it is asked to.
    pub(super) detail: Option<Detail>,
}

/// What the place of a rule must have for a variable to have a value there.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Nothing,
    Request,
    Body,
    Mcp,
    Lookups,
    Response,
    Denial,
}

/// How often a variable's value can change.
#[derive(Clone, Copy, PartialEq)]
pub enum Varies {
    /// Never for one credential, so a result can be kept with it.
    PerCaller,
    WithTime,
    PerRequest,
    /// A list of tools cannot tell what it will be when one of them is called.
    PerCall,
}

pub enum Source {
    /// `None` is a missing value, on which a rule fails.
    Computed(for<'a> fn(&Attributes<'a>) -> Option<Boxed<'a>>),
    /// It is shown only the caller, because its value is kept with the credential.
    Caller(for<'a> fn(Option<&'a Principal>) -> Option<Boxed<'a>>),
    /// An object of the caller's that is parsed already. `None` is the empty one.
    Object(for<'a> fn(Option<&'a Principal>) -> Option<&'a Map<String, Value>>),
    /// A client's JSON, of which only what the rule reads is built. `None` is null.
    Text(for<'a> fn(&Attributes<'a>) -> Option<&'a Document>),
    /// The same for a service's JSON, which no upstream reads, so it has no second reading.
    Reply(for<'a> fn(&Attributes<'a>) -> Option<&'a Document>),
    /// The replies of the lookups that the rule names.
    Lookups,
    /// The files that the rule names, which it was given when it was loaded.
    Data,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Keys {
    /// Names of headers, in any case.
    Headers,
    /// The route's path must have each.
    PathParameters,
    /// The policy's `data` must have each.
    Data,
    /// Of metadata, which may be missing as a whole.
    Namespaces,
    Exact,
}

pub static VARIABLES: &[Variable] = &[
    request("request.method", |it| text(&it.request.method)).unless(ambiguity::method),
    request("request.scheme", |it| text(&it.request.scheme)),
    request("request.host", |it| text(&it.target.host)),
    request("request.path", |it| text(&it.target.path)),
    request("request.params", |it| pairs(it.target.params.iter())).keyed(Keys::PathParameters),
    request("request.query", |it| query(&it.target.query)).keyed(Keys::Exact).unless(ambiguity::query),
    new(
        "request.headers",
        Needs::Request,
        Varies::PerCall,
        Source::Computed(|it| headers(it.request.headers.iter())),
    )
    .keyed(Keys::Headers)
    .unless(ambiguity::headers),
    new("request.body", Needs::Body, Varies::PerCall, Source::Text(|it| it.body)),
    // Missing rather than empty, so that `source_ip != "…"` cannot hold for an unknown client.
    request("request.source_ip", |it| Some(value::string(it.target.source_ip?.to_string()))),
    request("request.source_principal", |it| text(&it.request.peer.principal)),
    connection("request.destination_ip", |it| {
        Some(value::string(it.request.destination.address()?.ip().to_canonical().to_string()))
    }),
    connection("request.destination_port", |it| {
        number(Some(it.request.destination.address()?.port()).filter(|port| *port != 0)?)
    }),
    connection("request.destination_principal", |it| it.request.destination.principal().map(value::string)),
    request("request.sni", |it| it.request.server_name().map(value::string)).part_of(Detail::ServerName),
    connection("request.certificate", |it| Some(value::owned(it.request.peer.certificate_members()?.into()))),
    request("request.metadata", |it| Some(value::owned(it.request.metadata.namespaces()?.into())))
        .part_of(Detail::Metadata)
        .keyed(Keys::Namespaces)
        .unless(ambiguity::metadata),
    request("request.context", |it| pairs(it.request.context.iter())),
    caller("identity.subject", |it| text(it.map_or("", |caller| &caller.subject))),
    new(
        "identity.authenticator",
        Needs::Nothing,
        Varies::PerCaller,
        Source::Computed(|it| text(it.authenticator())),
    ),
    caller("identity.scopes", |it| texts(it.map_or(&[], |caller| &caller.scopes))),
    new("claims", Needs::Nothing, Varies::PerCaller, Source::Object(|it| Some(&it?.claims))),
    new("mcp.method", Needs::Mcp, Varies::PerRequest, Source::Computed(|it| text(it.mcp?.method))),
    new("mcp.name", Needs::Mcp, Varies::PerRequest, Source::Computed(|it| text(it.mcp?.name))),
    new("mcp.arguments", Needs::Mcp, Varies::PerCall, Source::Text(|it| Some(it.mcp?.arguments))),
    new(DATA, Needs::Nothing, Varies::PerCaller, Source::Data).keyed(Keys::Data),
    new("lookups", Needs::Lookups, Varies::PerRequest, Source::Lookups),
    response("response.status", Source::Computed(|it| number(it.response?.status))),
    response("response.headers", Source::Computed(|it| headers(it.response?.headers.iter())))
        .keyed(Keys::Headers),
    response("response.body", Source::Reply(|it| it.response?.body.as_ref())),
    denial("denial.code", |it| text(it.denial?.code.name())),
    denial("denial.status", |it| number(it.denial?.status)),
    denial("denial.message", |it| text(&it.denial?.message)),
    denial("denial.request_id", |it| it.denial.and(text(&it.request.id))),
    denial("denial.approval_id", |it| text(it.denial?.approval_id.as_ref()?)),
    new("now", Needs::Nothing, Varies::WithTime, Source::Computed(now)),
];

impl Variable {
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        VARIABLES.iter().find(|variable| variable.name == name)
    }

    /// The members of `request`, `identity` or `mcp`, each with its own name.
    pub(super) fn members_of(group: &str) -> impl Iterator<Item = (&'static str, &'static Self)> {
        VARIABLES.iter().filter_map(move |variable| {
            Some((variable.name.strip_prefix(group)?.strip_prefix('.')?, variable))
        })
    }

    /// The words that most expressions can begin with.
    pub(super) fn roots() -> Vec<&'static str> {
        let usual =
            VARIABLES.iter().filter(|variable| !matches!(variable.needs, Needs::Response | Needs::Denial));
        let roots: IndexSet<_> = usual.filter_map(|variable| variable.name.split('.').next()).collect();
        roots.into_iter().collect()
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Whether it is something that the check was given, as the time is not.
    pub fn is_input(&self) -> bool {
        self.varies != Varies::WithTime
    }

    /// Whether the client wrote it, so that it may hold a credential.
    pub fn is_from_client(&self) -> bool {
        matches!(self.varies, Varies::PerRequest | Varies::PerCall)
    }

    const fn keyed(self, keys: Keys) -> Self {
        Self { keys: Some(keys), ..self }
    }

    const fn part_of(self, detail: Detail) -> Self {
        Self { detail: Some(detail), ..self }
    }

    /// A rule that reads it fails if the upstream could see another value.
    const fn unless(self, ambiguity: ambiguity::Check) -> Self {
        Self { ambiguity: Some(ambiguity), ..self }
    }
}

const fn new(name: &'static str, needs: Needs, varies: Varies, source: Source) -> Variable {
    Variable { name, needs, varies, source, keys: None, ambiguity: None, detail: None }
}

const fn request(name: &'static str, value: for<'a> fn(&Attributes<'a>) -> Option<Boxed<'a>>) -> Variable {
    new(name, Needs::Request, Varies::PerRequest, Source::Computed(value))
}

const fn connection(name: &'static str, value: for<'a> fn(&Attributes<'a>) -> Option<Boxed<'a>>) -> Variable {
    request(name, value).part_of(Detail::Connection)
}

const fn caller(
    name: &'static str,
    value: for<'a> fn(Option<&'a Principal>) -> Option<Boxed<'a>>,
) -> Variable {
    new(name, Needs::Nothing, Varies::PerCaller, Source::Caller(value))
}

const fn response(name: &'static str, source: Source) -> Variable {
    new(name, Needs::Response, Varies::PerRequest, source)
}

const fn denial(name: &'static str, value: for<'a> fn(&Attributes<'a>) -> Option<Boxed<'a>>) -> Variable {
    new(name, Needs::Denial, Varies::PerRequest, Source::Computed(value))
}

fn number(number: u16) -> Option<Boxed<'static>> {
    Some(Box::new(CelInt::from(i64::from(number))))
}

fn text(text: &str) -> Option<Boxed<'_>> {
    Some(value::string(text))
}

fn texts(texts: &[String]) -> Option<Boxed<'_>> {
    Some(value::list(texts.iter().map(value::string)))
}

fn pairs<'a>(pairs: impl Iterator<Item = &'a Pair>) -> Option<Boxed<'a>> {
    Some(value::map(pairs.map(|(name, text)| (&**name, value::string(&**text)))))
}

fn headers<'a>(lines: impl Iterator<Item = &'a Pair>) -> Option<Boxed<'a>> {
    Some(Box::new(CaseBlind(pairs(lines)?)))
}

fn query(query: &str) -> Option<Boxed<'_>> {
    Some(value::map(query_pairs(query).map(|(name, text)| (name, value::string(text)))))
}

fn now<'a>(attributes: &Attributes<'a>) -> Option<Boxed<'a>> {
    let now = chrono::DateTime::<chrono::Utc>::from(attributes.request.now());
    Some(Box::new(CelTimestamp::from(now.fixed_offset())))
}
