//! The local rules, and the backends.

use std::sync::{Arc, OnceLock};

use super::applicable::{Levels, Operation};
use super::edits::require_replaceable;
use super::pipeline::Check;
use crate::backend::{Backend, BackendResponse, CacheState, CheckContext, Purpose};
use crate::decision::{Code, Denial};
use crate::policy::PolicySet;
use crate::request::Request;
use crate::rule::{Attributes, Rule};
use crate::telemetry::metrics;

impl Check<'_> {
    pub(super) async fn rate_limit(&mut self, which: Levels) -> Result<(), Denial> {
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            for limit in operation.policies.policy_sets(which).flat_map(|policy| &policy.rate_limits) {
                match self.env.simulation {
                    Some(_) => self.record.show("rate limit", || "not counted in a rehearsal".into()),
                    None => Box::pin(limit.admit(&self.state.attributes_of(&operation))).await?,
                }
            }
        }
        Ok(())
    }

    pub(super) fn scopes(&mut self, which: Levels) -> Result<(), Denial> {
        let attributes = self.state.attributes();
        let wanted =
            || self.state.applicable.policy_sets(which).flat_map(|policy| &policy.scopes).map(String::as_str);
        let Some(missing) =
            self.state.applicable.policy_sets(which).find_map(|policy| missing_scope(policy, &attributes))
        else {
            wanted().for_each(|scope| self.record.step("scope", || scope.to_owned()));
            return Ok(());
        };
        let Some(principal) = attributes.principal else { return Err(self.state.route.chain.missing()) };
        let why =
            format!("the scope {missing} is needed, and the caller has [{}]", principal.scopes.join(" "));
        Err(Denial::new(Code::InsufficientScope, why))
    }

    pub(super) fn require(&mut self) -> Result<(), Denial> {
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            for policy in operation.policies.policy_sets(Levels::All) {
                for rule in &policy.require {
                    match judge(rule, &self.state.attributes_of(&operation)) {
                        Ok(()) => self.record.step("require", || rule.source().to_owned()),
                        Err(denial) if policy.shadow => self.shadow(&denial),
                        Err(denial) => {
                            self.show_reads(rule, &operation);
                            return Err(denial);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) async fn call_backends(&mut self) -> Result<(), Denial> {
        let route = self.state.route;
        // A mutating webhook's verdict counts too.
        route.mutate.iter().try_for_each(|backend| reads_one_way(self.state.request, backend))?;
        let hooks = route
            .mcp
            .iter()
            .filter(|_| self.state.payload.is_for_hooks())
            .flat_map(|mcp| &mcp.hooks.validating);
        for hook in hooks.collect::<Vec<_>>() {
            self.call(hook, &self.state.applicable.request(), false).await?;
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

    /// Gives the outcome of a call, or of its stand-in.
    pub(super) async fn query(
        &mut self,
        backend: &Backend,
        operation: &Operation<'_>,
        purpose: Purpose,
    ) -> Result<Arc<BackendResponse>, crate::outbound::CallError> {
        let state = &self.state;
        // A backend may take two calls with one uid for the same question.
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
        let judged = match reads_one_way(self.state.request, backend) {
            Ok(()) => {
                backend.judge(self.query(backend, operation, Purpose::Validate).await, &self.state.request.id)
            }
            Err(denial) => Err(denial),
        };
        match judged {
            // The request's edits come from the answer about the request itself.
            Ok(Some(_)) if operation.watch.is_some() => {
                self.record.step("check", || format!("{} allowed a watch", backend.name()));
            }
            Ok(Some(answer)) => {
                if shadow && let Some(denial) = self.cannot_carry(backend, &answer) {
                    self.shadow(&denial);
                    return Ok(());
                }
                self.record.step("check", || format!("{} allowed it", backend.name()));
                self.take_edits(&answer);
            }
            Ok(None) => {
                self.record.show("check", || format!("{} failed, and has `on_error: allow`", backend.name()))
            }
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
        require_replaceable(request, |name| answer.remove_headers.iter().any(|removed| removed == name)).err()
    }

    fn shadow(&mut self, denial: &Denial) {
        let (labels, code) = (&self.record.labels, denial.code.name());
        let series = [("host", &*labels.host), ("route", &*labels.route), ("code", code)];
        metrics::counter("shadow_denials", "Refusals that shadow mode let through", &series).inc();
        tracing::info!(
            event = "shadow_denial",
            code,
            host = &*labels.host,
            route = &*labels.route,
            subject = &*labels.subject,
            why = denial.why,
            request_id = &*self.state.request.id,
        );
        self.record.show("shadow", || format!("would refuse: {}", denial.why));
    }
}

/// Refuses a request in which the upstream might see another method or header than the backend is told.
fn reads_one_way(request: &Request, backend: &Backend) -> Result<(), Denial> {
    if request.is_method_overridden() {
        return Err(Denial::bad_request("a header overrides the method that a backend would judge"));
    }
    match backend.sent_headers().iter().any(|sent| request.has_other_spelling_of(sent)) {
        true => Err(Denial::bad_request("a header that a backend would judge is spelt another way")),
        false => Ok(()),
    }
}

pub fn missing_scope<'a>(policy: &'a PolicySet, attributes: &Attributes) -> Option<&'a String> {
    policy
        .scopes
        .iter()
        .find(|scope| !attributes.principal.is_some_and(|principal| principal.scopes.contains(scope)))
}

fn judge(rule: &Rule, attributes: &Attributes) -> Result<(), Denial> {
    let why = match rule.holds(attributes) {
        Ok(true) => return Ok(()),
        Ok(false) => format!("the rule `{}` is false", rule.source()),
        Err(failure) => format!("the rule `{}` failed: {failure}", rule.source()),
    };
    Err(Denial::new(Code::PolicyDenied, why))
}
