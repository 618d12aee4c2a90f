//! The local rules, and the backends.

use std::sync::{Arc, OnceLock};

use super::applicable::{Layers, Operation};
use super::edits::require_replaceable;
use super::pipeline::Check;
use crate::backend::{Answer, Backend, CacheState, Inquiry, Purpose};
use crate::decision::{Code, Denial, Judged};
use crate::policy::Layer;
use crate::request::Request;
use crate::rule::{Facts, Rule};
use crate::telemetry::metrics;

impl Check<'_> {
    pub(super) async fn rate_limit(&mut self, which: Layers) -> Judged<()> {
        for operation in self.known.applicable.operations() {
            let operation = operation?;
            for limit in operation.policies.layers(which).flat_map(|layer| &layer.rate_limits) {
                match self.setting.rehearsal {
                    Some(_) => self.notes.show("rate limit", || "not counted in a rehearsal".into()),
                    None => Box::pin(limit.admit(&self.known.facts_of(&operation))).await?,
                }
            }
        }
        Ok(())
    }

    pub(super) fn scopes(&mut self, which: Layers) -> Judged<()> {
        let facts = self.known.facts();
        let wanted =
            || self.known.applicable.layers(which).flat_map(|layer| &layer.scopes).map(String::as_str);
        let Some(missing) =
            self.known.applicable.layers(which).find_map(|layer| missing_scope(layer, &facts))
        else {
            wanted().for_each(|scope| self.notes.step("scope", || scope.to_owned()));
            return Ok(());
        };
        let Some(principal) = facts.principal else { return Err(self.known.route.chain.missing()) };
        let why =
            format!("the scope {missing} is needed, and the caller has [{}]", principal.scopes.join(" "));
        Err(Denial::new(Code::InsufficientScope, why))
    }

    pub(super) fn require(&mut self) -> Judged<()> {
        for operation in self.known.applicable.operations() {
            let operation = operation?;
            for layer in operation.policies.layers(Layers::All) {
                for rule in &layer.require {
                    match judge(rule, &self.known.facts_of(&operation)) {
                        Ok(()) => self.notes.step("require", || rule.source().to_owned()),
                        Err(denial) if layer.shadow => self.shadow(&denial),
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

    pub(super) async fn ask_backends(&mut self) -> Judged<()> {
        let route = self.known.route;
        // A mutating webhook's verdict counts too.
        route.mutate.iter().try_for_each(|backend| reads_one_way(self.known.request, backend))?;
        let hooks = route
            .mcp
            .iter()
            .filter(|_| self.known.payload.is_for_hooks())
            .flat_map(|mcp| &mcp.hooks.validating);
        for hook in hooks.collect::<Vec<_>>() {
            self.ask(hook, &self.known.applicable.request(), false).await?;
        }
        for operation in self.known.applicable.operations() {
            let operation = operation?;
            for layer in operation.policies.layers(Layers::All) {
                for backend in &layer.check {
                    self.ask(backend, &operation, layer.shadow || backend.shadow).await?;
                }
            }
        }
        Ok(())
    }

    /// Gives the outcome of a call, or of its stand-in.
    pub(super) async fn consult(
        &mut self,
        backend: &Backend,
        operation: &Operation<'_>,
        purpose: Purpose,
    ) -> Result<Arc<Answer>, crate::backend::Failure> {
        let known = &self.known;
        // A backend may take two calls with one uid for the same question.
        let watch_uid = OnceLock::new();
        let inquiry = Inquiry {
            facts: known.facts_of(operation),
            policy_version: &self.setting.snapshot.version,
            host_name: &known.host.name,
            route_name: &known.route.name,
            route_template: &known.route.template,
            identity_headers: &self.edits.set,
            raw_body: known.payload.raw(),
            mcp_message: known.message_of(operation).map(|message| &message.document),
            uid: if operation.watch.is_some() { &watch_uid } else { &self.uid },
            span: self.setting.span,
        };
        let (outcome, cache) = match self.setting.rehearsal.and_then(|rehearsal| rehearsal.answer(backend)) {
            Some(outcome) => (outcome, CacheState::None),
            None => backend.consult(&inquiry, purpose).await,
        };
        self.notes.cache = self.notes.cache.max(cache);
        outcome
    }

    async fn ask(&mut self, backend: &Backend, operation: &Operation<'_>, shadow: bool) -> Judged<()> {
        let judged = match reads_one_way(self.known.request, backend) {
            Ok(()) => backend
                .judge(self.consult(backend, operation, Purpose::Validate).await, &self.known.request.id),
            Err(denial) => Err(denial),
        };
        match judged {
            // The request's edits come from the answer about the request itself.
            Ok(Some(_)) if operation.watch.is_some() => {
                self.notes.step("check", || format!("{} allowed a watch", backend.name()));
            }
            Ok(Some(answer)) => {
                if shadow && let Some(denial) = self.cannot_carry(backend, &answer) {
                    self.shadow(&denial);
                    return Ok(());
                }
                self.notes.step("check", || format!("{} allowed it", backend.name()));
                self.take_edits(&answer);
            }
            Ok(None) => {
                self.notes.show("check", || format!("{} failed, and has `on_error: allow`", backend.name()))
            }
            Err(denial) if shadow => self.shadow(&denial),
            Err(denial) => return Err(denial),
        }
        Ok(())
    }

    /// Why taking an answer's edits would get the request refused later, which shadow mode must not do.
    fn cannot_carry(&self, backend: &Backend, answer: &Answer) -> Option<Box<Denial>> {
        let request = &*self.known.request;
        if !answer.remove_query.is_empty() && !request.abilities.edit_query {
            let why =
                format!("`{}` removes a query parameter, which this protocol cannot do", backend.name());
            return Some(Denial::new(Code::PolicyDenied, why));
        }
        require_replaceable(request, |name| answer.remove_headers.iter().any(|removed| removed == name)).err()
    }

    fn shadow(&mut self, denial: &Denial) {
        let (labels, code) = (&self.notes.labels, denial.code.name());
        let series = [("host", &*labels.host), ("route", &*labels.route), ("code", code)];
        metrics::counter("shadow_denials", "Refusals that shadow mode let through", &series).inc();
        tracing::info!(
            event = "shadow_denial",
            code,
            host = &*labels.host,
            route = &*labels.route,
            subject = &*labels.subject,
            why = denial.why,
            request_id = &*self.known.request.id,
        );
        self.notes.show("shadow", || format!("would refuse: {}", denial.why));
    }
}

/// Refuses a request in which the upstream might see another method or header than the backend is told.
fn reads_one_way(request: &Request, backend: &Backend) -> Judged<()> {
    if request.is_method_overridden() {
        return Err(Denial::bad_request("a header overrides the method that a backend would judge"));
    }
    match backend.sent_headers().iter().any(|sent| request.has_other_spelling_of(sent)) {
        true => Err(Denial::bad_request("a header that a backend would judge is spelt another way")),
        false => Ok(()),
    }
}

pub fn missing_scope<'a>(layer: &'a Layer, facts: &Facts) -> Option<&'a String> {
    layer
        .scopes
        .iter()
        .find(|scope| !facts.principal.is_some_and(|principal| principal.scopes.contains(scope)))
}

fn judge(rule: &Rule, facts: &Facts) -> Judged<()> {
    let why = match rule.holds(facts) {
        Ok(true) => return Ok(()),
        Ok(false) => format!("the rule `{}` is false", rule.source()),
        Err(failure) => format!("the rule `{}` failed: {failure}", rule.source()),
    };
    Err(Denial::new(Code::PolicyDenied, why))
}
