//! The local policy: rate limits, scopes and rules.

use super::applicable::Levels;
use super::check::Check;
use super::observer::Event;
use crate::decision::{Code, Denial};
use crate::policy::PolicySet;
use crate::rule::Attributes;
use crate::telemetry::metrics::ShadowLabels;

#[derive(Clone, Copy)]
pub enum Rules {
    BeforeLookups,
    From(usize),
}

impl Check<'_> {
    pub(super) async fn rate_limit(&mut self, which: Levels) -> Result<(), Denial> {
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            for limit in operation.policies.policy_sets(which).flat_map(|policy| &policy.rate_limits) {
                match self.env.simulation {
                    Some(_) => self.record.observe(Event::RateLimitSkipped),
                    None => Box::pin(limit.admit(&self.state.attributes_of(&operation))).await?,
                }
            }
        }
        Ok(())
    }

    pub(super) fn scopes(&mut self, which: Levels) -> Result<(), Denial> {
        let attributes = self.state.attributes();
        let policies = || self.state.applicable.policy_sets(which);
        let Some(missing) = policies().find_map(|policy| missing_scope(policy, &attributes)) else {
            for scope in policies().flat_map(|policy| &policy.scopes) {
                self.record.observe(Event::ScopeHeld(scope));
            }
            return Ok(());
        };
        let Some(principal) = attributes.principal else {
            return Err(self.state.route.chain.missing(attributes.request));
        };
        let why =
            format!("the scope {missing} is needed, and the caller has [{}]", principal.scopes.join(" "));
        Err(Denial::new(Code::InsufficientScope, why))
    }

    /// Judges the rules in order. Before lookups are made, it stops at the first that reads one, and gives its number.
    pub(super) fn require(&mut self, rules: Rules) -> Result<Option<usize>, Denial> {
        let mut numbers = 0..;
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            let attributes = self.state.attributes_of(&operation);
            for policy in operation.policies.policy_sets(Levels::All) {
                for (requirement, number) in policy.require.iter().zip(&mut numbers) {
                    let rule = &requirement.rule;
                    match rules {
                        Rules::BeforeLookups if requirement.reads_lookups => return Ok(Some(number)),
                        Rules::From(first) if number < first => continue,
                        // The failure of its lookup has been reported in its place.
                        Rules::From(_) if policy.shadow && !attributes.has_lookups_of(rule) => continue,
                        _ => {}
                    }
                    match requirement.enforce(&attributes) {
                        Ok(()) => self.record.observe(Event::RulePassed(rule)),
                        Err(denial) if policy.shadow => self.shadow(&denial),
                        Err(denial) => {
                            self.record.observe(Event::RuleRefused(rule, &attributes));
                            return Err(denial);
                        }
                    }
                }
            }
        }
        Ok(None)
    }

    /// Reports a refusal that shadow mode lets through.
    pub(super) fn shadow(&self, denial: &Denial) {
        let (labels, code) = (&self.record.labels, denial.code.name());
        let series = ShadowLabels { host: (&labels.host).into(), route: (&labels.route).into(), code };
        self.env.snapshot.metrics.shadow_denials.get_or_create(&series).inc();
        tracing::info!(
            event = "shadow_denial",
            code,
            host = &*labels.host,
            route = &*labels.route,
            subject = &*labels.subject,
            why = denial.why,
            request_id = &*self.state.request.id,
        );
        self.record.observe(Event::Shadowed(denial));
    }
}

pub fn missing_scope<'a>(policy: &'a PolicySet, attributes: &Attributes) -> Option<&'a String> {
    policy
        .scopes
        .iter()
        .find(|scope| !attributes.principal.is_some_and(|principal| principal.scopes.contains(scope)))
}
