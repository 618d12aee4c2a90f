//! Runs a simulation, and puts each step of it into words.

use std::sync::Arc;

use parking_lot::Mutex;

use super::values::values_read;
use crate::decision::Cause;
use crate::engine::{Asked, Decision, Engine, Event, Observer, Simulation};
use crate::policy::Destination;
use crate::request::{Request, Target};

pub struct Explanation {
    pub decision: Decision,
    pub steps: Vec<Step>,
    pub asked: Asked,
}

pub struct Step {
    pub mark: Mark,
    pub name: &'static str,
    pub detail: String,
}

#[derive(Clone, Copy)]
pub enum Mark {
    Passed,
    Noted,
    Refused(Option<Cause>),
}

impl Explanation {
    pub async fn of(engine: &Engine, request: Request, simulation: Simulation) -> Self {
        let trail = Arc::new(Trail::default());
        let decision = engine.simulate(request, &simulation, trail.clone()).await;
        let steps = std::mem::take(&mut *trail.0.lock());
        Self { decision, steps, asked: simulation.asked.into_inner() }
    }
}

#[derive(Default)]
struct Trail(Mutex<Vec<Step>>);

impl Trail {
    fn add(&self, mark: Mark, name: &'static str, detail: impl Into<String>) {
        self.0.lock().push(Step { mark, name, detail: detail.into() });
    }
}

impl Observer for Trail {
    fn observe(&self, event: Event) {
        use Mark::{Noted, Passed, Refused};
        match event {
            Event::HostFound(host) => self.add(Passed, "host", &*host.name),
            Event::Routed(destination, target) => {
                self.add(Passed, "route", describe_route(destination, target))
            }
            Event::Authenticated(None) => self.add(Passed, "authenticate", "anonymous"),
            Event::Authenticated(Some(caller)) => {
                self.add(Passed, "authenticate", format!("{} by {}", caller.subject, caller.authenticator));
                self.add(Noted, "claims", serde_json::json!(caller.claims).to_string());
            }
            Event::RateLimitSkipped => self.add(Noted, "rate limit", "not counted in a rehearsal"),
            Event::ScopeHeld(scope) => self.add(Passed, "scope", scope),
            Event::BodyRead { bytes } => self.add(Passed, "body", format!("{bytes} bytes")),
            Event::Mutated { backend, is_patched } => {
                let deed = if is_patched { "patched it" } else { "changed nothing" };
                self.add(Passed, "mutate", format!("{} {deed}", backend.name()));
            }
            Event::EntryFound(message) => {
                self.add(Passed, "mcp", format!("{} {}", message.method, message.name))
            }
            Event::LookedUp(lookup, reply) => {
                let reply = match reply.json().text() {
                    "null" => "nothing".into(),
                    text => format!("{} bytes", text.len()),
                };
                self.add(Passed, "lookup", format!("{} found {reply}", lookup.name));
            }
            Event::RulePassed(rule) => self.add(Passed, "require", rule.source()),
            Event::RuleRefused(rule, attributes) => {
                for value in values_read(rule, attributes) {
                    self.add(Noted, "value", value);
                }
            }
            Event::BackendAllowed { backend, is_watch } => {
                let allowed = if is_watch { "a watch" } else { "it" };
                self.add(Passed, "check", format!("{} allowed {allowed}", backend.name()));
            }
            Event::FailedOpen(backend) => {
                self.add(Noted, "check", format!("{} failed, and has `on_error: allow`", backend.name()));
            }
            Event::Shadowed(denial) => self.add(Noted, "shadow", format!("would refuse: {}", denial.why)),
            Event::TokenExchanged { target, is_stubbed: true } => {
                self.add(Noted, "exchange", format!("a server would ask for a token for {target}"))
            }
            Event::TokenExchanged { target, .. } => {
                self.add(Passed, "exchange", format!("a token for {target}"))
            }
            Event::GatePassed { asked: true } => self.add(Passed, "approve", "approved by the case"),
            Event::GatePassed { asked: false } => {
                self.add(Passed, "approve", "`when` is false, so nobody is asked")
            }
            Event::Refused(denial) => self.add(Refused(denial.cause), denial.code.name(), &denial.why),
        }
    }
}

fn describe_route(destination: &Destination, target: &Target) -> String {
    match destination {
        Destination::Route(route) if route.policy.is_none() => {
            format!("none matches {}, so the host's own policy applies", target.path)
        }
        Destination::Route(route) if route.name.ends_with(&*route.template) => route.name.to_string(),
        Destination::Route(route) => format!("{} ({})", route.name, route.template),
        Destination::Public => "a public path or a preflight: no credential is needed".into(),
        Destination::Served(_) => "Doorward serves this path itself".into(),
    }
}
