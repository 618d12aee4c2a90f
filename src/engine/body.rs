//! Reads the body, on a route that has `body` or `mcp`.

use super::applicable::Levels;
use super::check::Check;
use super::observer::Event;
use super::payload::Payload;
use crate::decision::Denial;
use crate::mcp::check_mirrors;
use crate::request::Request;

impl Check<'_> {
    pub(super) fn read_body(&mut self) -> Result<(), Denial> {
        let (route, request) = (self.state.route, &*self.state.request);
        let Some(rule) = &route.body else { return Ok(()) };
        let parsed = rule.read(request)?;
        if route.mcp.is_some() {
            check_mcp_transport(request, parsed.is_some())?;
        }
        let Some(parsed) = parsed else { return Ok(()) };
        self.record.observe(Event::BodyRead { bytes: parsed.raw.len() });
        // A form is held as JSON text, in which one byte can become six.
        let growth = parsed.document.json().text().len().saturating_sub(parsed.raw.len());
        let raw = self.env.engine.budget.count_beside(parsed.raw, growth)?;
        self.state.payload = Payload::new(parsed.document, raw, parsed.format, route.mcp.is_some())?;
        if let Some(message) = self.state.payload.message() {
            check_mirrors(message, &request.headers)?;
        }
        Ok(())
    }

    /// Refuses a body with two readings if a gate or a rule would see the difference. Backends have their own turn.
    pub(super) fn refuse_oddities_read(&self) -> Result<(), Denial> {
        let Some(why) = self.state.payload.why_not_shown() else { return Ok(()) };
        let (policies, attributes) = (self.state.applicable.own, self.state.attributes());
        // A gate records the body for approvers even when it asks nobody.
        if policies.gates().next().is_some() {
            return Err(Denial::bad_request(format_args!("approvers would be shown the body, but {why}")));
        }
        // A header whose rule merely failed would be left out, and the request would pass.
        let mut rules = policies.policy_sets(Levels::All).flat_map(|policy| policy.enforced_rules());
        let Some(rule) = rules.find(|rule| rule.reads().an_oddity(&attributes)) else { return Ok(()) };
        let fault = "a part of the body that is repeated, or can be read in two ways";
        let denial = Denial::bad_request(format_args!("the rule `{}` reads {fault}", rule.source()));
        Err(denial.message(format!("The request is malformed: the policy reads {fault}.")))
    }
}

fn check_mcp_transport(request: &Request, has_body: bool) -> Result<(), Denial> {
    // Messages on an upgraded connection would pass unseen.
    if request.headers.get("upgrade").is_some() {
        return Err(Denial::bad_request("an MCP route takes no upgrade"));
    }
    if !matches!((&*request.method, has_body), ("POST", true) | ("GET" | "HEAD" | "DELETE", false)) {
        return Err(Denial::bad_request("MCP takes a POST with a message, or a GET or DELETE without one"));
    }
    Ok(())
}
