//! Services whose replies rules read as `lookups.NAME`.

mod settings;
mod template;

use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;
use indexmap::IndexMap;

pub use settings::LookupSettings;

use super::Purpose;
use super::cache::{AnswerCache, CacheCounters, CacheState, MAX_TTL, token_end};
use super::client::{Audited, BackendClient, CallContext, unavailable, within};
use crate::decision::{Cause, Denial};
use crate::digest::{Digest, Digester};
use crate::json::{Document, MAX_TRUSTED_DEPTH};
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{Call, CallError, Coalescer, Endpoint, ErrorKind, Response};
use crate::request::random_id;
use crate::rule::{Attributes, AvailableVariables, Rule};
use crate::telemetry::trace::Span;
use template::{CallTemplate, Unbuildable, split_url};

type Outcome = Result<Document, CallError>;

pub struct Lookup {
    pub name: ByteString,
    /// It reads the body, the MCP message or a header, so its reply holds only for one call of a tool.
    pub is_per_call: bool,
    pub reads_message: bool,
    loops: bool,
    template: CallTemplate,
    client: Arc<BackendClient>,
    flights: Coalescer<Outcome>,
    cached: Option<Cached>,
}

struct Cached {
    ttl: Duration,
    replies: Arc<AnswerCache<Document>>,
    counters: CacheCounters,
}

impl Audited for Document {
    fn outcome(&self) -> &'static str {
        if self.json().text() == "null" { "not_found" } else { "found" }
    }
}

impl Lookup {
    pub fn compile(name: &str, settings: &LookupSettings, cx: &ConfigContext) -> Option<Self> {
        let Some((path, rest)) = split_url(&settings.url) else {
            let fix = "a lookup's host is fixed; put values for the query under `query`";
            return cx.key("url").fail("a `{name}` can stand only in the URL's path", fix);
        };
        let loops_before = cx.looping_rules();
        let template = CallTemplate::compile(settings, path, cx);
        // Metrics and logs tell it from a backend of the same name.
        let label = cx.qualify(&format!("lookups.{name}"));
        let made_from = Fingerprint::of(&(&label, settings));
        let cached = settings.cache.as_ref().map(|cache| {
            let cx = cx.key("cache");
            let ttl = cx.period("ttl", Some(cache.ttl), MAX_TTL).unwrap_or_default().min(MAX_TTL);
            let replies = AnswerCache::compile(ttl, cache.stale_if_error, cache.max_bytes, &cx);
            Cached {
                ttl,
                replies: cx.reuse(made_from.clone(), || replies),
                counters: CacheCounters::new(&label, &cx),
            }
        });
        let client = BackendClient::compile(&label, &settings.for_client(rest), made_from, cx)?;
        if client.endpoint.url.path() != "/" {
            return cx
                .key("url")
                .fail("this is not an HTTP URL", "write https://HOST/PATH or unix:SOCKET:/PATH");
        }
        let mut client = client.marked(Fingerprint::of(&path));
        client.logged_url = format!("{}{path}", client.logged_url.trim_end_matches('/'));
        let template = template?;
        let reads_message = template.rules().any(|rule| rule.reads().the_message());
        let is_per_call = reads_message || template.rules().any(|rule| rule.reads().the_call());
        Some(Self {
            name: name.into(),
            is_per_call,
            reads_message,
            loops: cx.looping_rules() > loops_before,
            template,
            client: Arc::new(client),
            flights: Coalescer::default(),
            cached,
        })
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.client.endpoint
    }

    pub fn headers_read(&self) -> impl Iterator<Item = &str> {
        self.template.rules().flat_map(|rule| rule.reads().headers()).map(String::as_str)
    }

    /// The call that a request needs.
    pub fn build(&self, attributes: &Attributes) -> Result<Call, Denial> {
        self.template.build(self.client.endpoint.url.clone(), attributes).map_err(|fault| match fault {
            Unbuildable::Ambiguous(why) => {
                Denial::bad_request(format_args!("the lookup `{}` cannot be made: {why}", self.name))
            }
            Unbuildable::Failed(failure) => self.unavailable(&failure).because(Cause::MissingValue),
        })
    }

    pub fn unavailable(&self, failure: &CallError) -> Denial {
        unavailable(format_args!("the lookup `{}`", self.name), failure)
    }

    /// The reply, which is `null` for a 404.
    pub async fn fetch(&self, call: Call, attributes: &Attributes<'_>, span: &Span) -> (Outcome, CacheState) {
        if let Err(looped) = self.client.refuse_loop(attributes.request) {
            return (Err(looped), CacheState::None);
        }
        let key = key(&call);
        let (outcome, state) = match self.cached.as_ref().and_then(|cached| cached.replies.fresh(&key)) {
            Some(reply) => (Ok(reply), CacheState::Hit),
            None => self.share_call(key, call, attributes, span).await,
        };
        let Some(cached) = &self.cached else { return (outcome, CacheState::None) };
        cached.counters.count(state);
        (outcome, state)
    }

    async fn share_call(
        &self,
        key: Digest,
        call: Call,
        attributes: &Attributes<'_>,
        span: &Span,
    ) -> (Outcome, CacheState) {
        let (flight, started) = self.flights.join(key, || {
            let (client, token_ends) = (self.client.clone(), token_end(attributes));
            let cache = self.cached.as_ref().map(|cached| (cached.replies.clone(), cached.ttl));
            let context = client.context(attributes, Purpose::LookUp, random_id(), span);
            async move {
                let Some((replies, ttl)) = cache else { return send(&client, call, &context).await };
                // Another thread's call may have ended between the look at the cache and this start.
                if let Some(reply) = replies.fresh(&key) {
                    return Ok(reply);
                }
                let outcome = send(&client, call, &context).await;
                match &outcome {
                    Ok(reply) => {
                        replies.insert(key, reply.clone(), 2 * reply.json().text().len(), ttl, token_ends)
                    }
                    Err(failure) if !is_down(failure) => replies.forget(&key),
                    Err(_) => {}
                }
                outcome
            }
        });
        let outcome = within(attributes.request.deadline, flight).await;
        let cached = self.cached.as_ref().filter(|_| outcome.as_ref().is_err_and(is_down));
        match cached.and_then(|cached| cached.replies.stale(&key)) {
            Some(reply) => (Ok(reply), CacheState::Stale),
            None => (outcome, if started { CacheState::Miss } else { CacheState::Shared }),
        }
    }
}

/// A service that answers at all, even with a 403 or a 410, may mean that the older reply no longer holds.
fn is_down(failure: &CallError) -> bool {
    failure.kind.is_outage() || matches!(failure.kind, ErrorKind::BreakerOpen | ErrorKind::Busy)
}

async fn send(client: &BackendClient, call: Call, context: &CallContext) -> Outcome {
    let exchange = client.exchange(context);
    exchange.run(async { read(exchange.send(call).await?) }).await
}

fn read(response: Response) -> Outcome {
    let text = match response.status.as_u16() {
        200 => response.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&response.body),
        404 => b"null",
        _ => return Err(CallError::status(response.status)),
    };
    // A copy, since the body may share a larger buffer with the connection.
    Document::read(text.to_vec(), MAX_TRUSTED_DEPTH)
        .map_err(|_| CallError::new(ErrorKind::BadReply, "the reply is not JSON"))
}

/// All that is sent.
fn key(call: &Call) -> Digest {
    let Call { method, url, headers, body } = call;
    let mut digester = Digester::new();
    digester.field(method.as_str()).field(url.as_str()).field(body);
    for (name, value) in headers {
        digester.field(name).field(value);
    }
    digester.finish()
}

/// A policy's lookups, by name. One with mistakes is still known.
#[derive(Default)]
pub struct Lookups {
    names: Vec<String>,
    by_name: IndexMap<String, Option<Arc<Lookup>>>,
}

impl Lookups {
    pub fn new(by_name: IndexMap<String, Option<Arc<Lookup>>>) -> Self {
        Self { names: by_name.keys().cloned().collect(), by_name }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// Those that the rules read. Each must find, where the rules stand, what it reads itself.
    pub fn read_by<'r>(
        &self,
        rules: impl Iterator<Item = &'r Rule>,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Vec<Arc<Lookup>> {
        let mut read: Vec<Arc<Lookup>> = Vec::new();
        for name in rules.flat_map(|rule| rule.reads().lookups()) {
            let lookup = self.by_name.get(name).and_then(Option::as_ref);
            read.extend(lookup.filter(|_| !read.iter().any(|known| known.name == name.as_str())).cloned());
        }
        for lookup in &read {
            if let Some(error) = lookup.template.rules().find_map(|rule| rule.reads().fit(available).err()) {
                cx.error(
                    format!("the lookup `{}` cannot be made here: {}", lookup.name, error.cause),
                    error.fix,
                );
            }
            if lookup.loops {
                cx.count_looping_rule();
            }
        }
        read
    }
}
