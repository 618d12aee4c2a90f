//! The steps of a check, in order.

use std::sync::{Arc, OnceLock};

use bytestring::ByteString;

use super::applicable::Levels;
use super::authorize::Rules;
use super::check::{Check, CheckEnv, RequestState};
use super::record::DecisionRecord;
use super::refusal::{self, Refusal};
use super::{edits, namespace, routing};
use crate::decision::{Denial, Edits, Reply};
use crate::policy::{Destination, Host, Respond};
use crate::request::Request;

/// Proof that a request passed every step that applies to it. Only this file can make one.
pub struct Permit {
    edits: Edits,
}

impl Permit {
    pub fn edits(&self) -> &Edits {
        &self.edits
    }

    pub fn into_edits(self) -> Edits {
        self.edits
    }

    #[cfg(test)]
    pub fn for_test(edits: Edits) -> Self {
        Self { edits }
    }
}

/// How a request that is not refused goes on.
pub enum Passage {
    Upstream(Permit),
    /// Doorward served it itself.
    Served(Reply),
}

pub async fn run(
    env: CheckEnv<'_>,
    request: &mut Request,
    record: &mut DecisionRecord,
) -> Result<Passage, Refusal> {
    let (host, domain) = routing::find_host(env.snapshot, request).map_err(|denial| {
        routing::note_request(env.snapshot, request, record);
        refusal::plain(denial, request, record)
    })?;
    let share =
        namespace::admit(host, request, record).map_err(|denial| refusal::plain(denial, request, record))?;
    let judged = std::pin::pin!(judge(env, host, domain, request, record));
    match share {
        None => judged.await,
        Some(share) => share.run(judged).await,
    }
}

#[expect(clippy::manual_async_fn, reason = "an `async fn` would keep room for its arguments twice")]
fn judge(
    env: CheckEnv<'_>,
    host: &Arc<Host>,
    domain: ByteString,
    request: &mut Request,
    record: &mut DecisionRecord,
) -> impl Future<Output = Result<Passage, Refusal>> {
    async move {
        let (target, destination) = routing::route(env.snapshot, host, domain, request, record)
            .map_err(|denial| refusal::at_host(denial, host, request, record))?;
        let route = match destination {
            Destination::Route(route) => route,
            Destination::Public => {
                return Ok(Passage::Upstream(Permit {
                    edits: edits::for_public_path(host, request, record),
                }));
            }
            Destination::Served(endpoint) => {
                let reply = Box::pin(routing::serve(endpoint, request)).await;
                return reply.map(Passage::Served).map_err(|denial| refusal::plain(denial, request, record));
            }
        };
        // A loop may run long, so the check leaves the thread or task that other checks share.
        if route.loops {
            tokio::task::yield_now().await;
        }
        let state = RequestState::new(host, route, request, target);
        let mut check = Check { env, state, record, edits: Edits::default(), uid: OnceLock::new() };
        match check.steps().await {
            Ok(None) => Ok(Passage::Upstream(Permit { edits: check.edits })),
            Ok(Some(reply)) => Ok(Passage::Served(*reply)),
            Err(denial) => Err(Box::pin(check.refuse(denial)).await),
        }
    }
}

impl Check<'_> {
    /// Gives the reply of a route that has `respond`.
    async fn steps(&mut self) -> Result<Option<Box<Reply>>, Denial> {
        self.authenticate().await?;
        self.require_hooks()?;
        self.rate_limit(Levels::HostAndRoute).await?;
        self.scopes(Levels::HostAndRoute)?;
        self.read_body()?;
        self.refuse_http_sse()?;
        self.bind_session()?;
        self.mutate().await?;
        // Only the final message says which tool is called.
        if self.find_entries()? {
            self.rate_limit(Levels::Tool).await?;
            self.scopes(Levels::Tool)?;
        }
        self.refuse_oddities_read()?;
        let unjudged = self.require(Rules::BeforeLookups)?;
        if unjudged.is_some() || self.state.route.has_lookups {
            Box::pin(self.look_up(unjudged)).await?;
        }
        self.filter_reply();
        self.map_headers();
        self.map_metadata();
        if self.state.target.has_other_routes {
            Box::pin(self.judge_other_readings()).await?;
        }
        self.call_backends().await?;
        if let Some(respond) = &self.state.route.respond {
            return Box::pin(self.respond(respond)).await.map(Some);
        }
        // Whatever could still refuse comes before a person is asked.
        self.strip()?;
        self.check_metadata()?;
        self.exchange_token().await?;
        self.approve().await?;
        self.pass_token().await?;
        self.sign().map(|()| None)
    }

    async fn respond(&mut self, respond: &Respond) -> Result<Box<Reply>, Denial> {
        let mut reply = respond.reply(&self.state.attributes())?;
        self.approve().await?;
        reply.headers.append(&mut self.edits.client_headers);
        reply.headers.extend(self.state.identity.iter().flat_map(|identity| identity.client_headers.clone()));
        Ok(Box::new(reply))
    }
}
