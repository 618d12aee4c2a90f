//! Asks the backends, and takes what they allow or refuse.

use std::sync::{Arc, OnceLock};

use super::applicable::{Levels, Operation};
use super::check::Check;
use super::observer::Event;
use super::replaceable::require_replaceable;
use crate::backend::{Backend, BackendResponse, CacheState, CheckContext, Purpose};
use crate::decision::{Code, Denial};
use crate::outbound::CallError;
use crate::request::Request;

impl Check<'_> {
    pub(super) async fn call_backends(&mut self) -> Result<(), Denial> {
        let route = self.state.route;
        // A mutating webhook's verdict counts too.
        for backend in &route.mutate {
            require_one_reading(self.state.request, backend)?;
        }
        if let Some(mcp) = &route.mcp
            && self.state.payload.is_for_hooks()
        {
            for hook in &mcp.hooks.validating {
                self.call(hook, &self.state.applicable.request(), false).await?;
            }
        }
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            for policy in operation.policies.policy_sets(Levels::All) {
                for backend in &policy.check {
                    self.call(backend, &operation, policy.shadow || backend.shadow).await?;
                }
            }
        }
        Ok(())
    }

    /// Gives the outcome of a call, or of its stub.
    pub(super) async fn query(
        &mut self,
        backend: &Backend,
        operation: &Operation<'_>,
        purpose: Purpose,
    ) -> Result<Arc<BackendResponse>, CallError> {
        let state = &self.state;
        // A backend may take two calls with one uid for the same request.
        let watch_uid = OnceLock::new();
        let check = CheckContext {
            attributes: state.attributes_of(operation),
            policy_version: &self.env.snapshot.version,
            host_name: &state.host.name,
            route_name: &state.route.name,
            route_template: &state.route.template,
            identity_headers: &self.edits.set,
            raw_body: state.payload.raw(),
            mcp_message: state.message_of(operation).map(|message| &message.document),
            mcp_server: state.route.mcp.as_ref().map(|mcp| &mcp.context),
            uid: if operation.watch.is_some() { &watch_uid } else { &self.uid },
            span: self.env.span,
        };
        let (outcome, cache) = match self.env.simulation.and_then(|simulation| simulation.answer(backend)) {
            Some(outcome) => (outcome, CacheState::None),
            None => backend.query(&check, purpose).await,
        };
        self.record.cache = self.record.cache.max(cache);
        outcome
    }

    async fn call(
        &mut self,
        backend: &Backend,
        operation: &Operation<'_>,
        shadow: bool,
    ) -> Result<(), Denial> {
        let is_fit = require_one_reading(self.state.request, backend)
            .and_then(|()| self.state.payload.require_fit_for(backend));
        let verdict = match is_fit {
            Ok(()) => backend
                .verdict(self.query(backend, operation, Purpose::Validate).await, &self.state.request.id),
            Err(denial) => Err(denial),
        };
        match verdict {
            // The request's edits come from the answer about the request itself.
            Ok(Some(_)) if operation.watch.is_some() => {
                self.record.observe(Event::BackendAllowed { backend, is_watch: true });
            }
            Ok(Some(answer)) => {
                if shadow && let Some(denial) = self.cannot_carry(backend, &answer) {
                    self.shadow(&denial);
                    return Ok(());
                }
                self.record.observe(Event::BackendAllowed { backend, is_watch: false });
                self.take_edits(&answer);
            }
            Ok(None) => self.record.observe(Event::FailedOpen(backend)),
            Err(denial) if shadow => self.shadow(&denial),
            Err(denial) => return Err(denial),
        }
        Ok(())
    }

    /// Why taking an answer's edits would get the request refused later, which shadow mode must not do.
    fn cannot_carry(&self, backend: &Backend, answer: &BackendResponse) -> Option<Denial> {
        let request = &*self.state.request;
        if !answer.remove_query.is_empty() && !request.capabilities.edit_query {
            let why =
                format!("`{}` removes a query parameter, which this protocol cannot do", backend.name());
            return Some(Denial::new(Code::PolicyDenied, why));
        }
        let is_removed = |name: &str| answer.remove_headers.iter().any(|removed| removed == name);
        require_replaceable(request, is_removed)
            .and(super::metadata::can_carry(request, &answer.metadata))
            .err()
    }
}

/// Refuses a request in which the upstream might see another method or header than the backend is told.
fn require_one_reading(request: &Request, backend: &Backend) -> Result<(), Denial> {
    if request.is_method_overridden() {
        return Err(Denial::bad_request("a header overrides the method that a backend would judge"));
    }
    if backend.sent_headers().iter().any(|sent| request.has_other_spelling_of(sent)) {
        return Err(Denial::bad_request("a header that a backend would judge is spelt another way"));
    }
    Ok(())
}
