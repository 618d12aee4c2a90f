//! The steps of a check, in order.

use std::sync::OnceLock;

use super::applicable::Levels;
use super::check::{Check, CheckEnv, RequestState};
use super::record::DecisionRecord;
use super::refusal::{self, Refusal};
use super::{edits, routing};
use crate::decision::{Denial, Edits, Reply};
use crate::policy::Destination;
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
    let (host, target, destination) = routing::route(env.snapshot, request, record)
        .map_err(|denial| refusal::plain(denial, request, record))?;
    let route = match destination {
        Destination::Route(route) => route,
        Destination::Public => {
            return Ok(Passage::Upstream(Permit { edits: edits::for_public_path(host, request, record) }));
        }
        Destination::Served(endpoint) => {
            let reply = Box::pin(routing::serve(endpoint, request)).await;
            return reply.map(Passage::Served).map_err(|denial| refusal::plain(denial, request, record));
        }
    };
    // A loop may run long, so the check leaves the thread or task that other checks share.
    if host.loops || route.looping_rules > 0 {
        tokio::task::yield_now().await;
    }
    let state = RequestState::new(host, route, request, target);
    let mut check = Check { env, state, record, edits: Edits::default(), uid: OnceLock::new() };
    match check.steps().await {
        Ok(()) => Ok(Passage::Upstream(Permit { edits: check.edits })),
        Err(denial) => Err(Box::pin(check.refuse(denial)).await),
    }
}

impl Check<'_> {
    async fn steps(&mut self) -> Result<(), Denial> {
        self.authenticate().await?;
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
        self.require()?;
        self.map_headers();
        if self.state.target.has_other_routes {
            Box::pin(self.judge_other_readings()).await?;
        }
        self.call_backends().await?;
        // Whatever could still refuse comes before a person is asked.
        self.strip()?;
        self.exchange_token().await?;
        self.approve().await?;
        self.pass_token().await?;
        self.sign()
    }
}
