//! Keeps one caller out of another's MCP session.

use std::sync::Arc;

use super::check::Check;
use crate::decision::{Code, Denial};
use crate::mcp::session::{Caller, Ownership, SESSION_HEADER};

impl Check<'_> {
    pub(super) fn bind_session(&mut self) -> Result<(), Denial> {
        let Some(mcp) = &self.state.route.mcp else { return Ok(()) };
        let (sessions, request) = (&mcp.sessions, &*self.state.request);
        // The protocols that can change a body are those that show us the reply.
        let sees_reply = request.capabilities.replace_body;
        if sessions.are_signed() && !sees_reply {
            let why = "the route signs session ids, which needs the reply; send it through Envoy's ext_proc filter, or use the Envoy module";
            return Err(Denial::new(Code::PolicyDenied, why));
        }
        if request.has_other_spelling_of(SESSION_HEADER) {
            return Err(Denial::bad_request("the Mcp-Session-Id header is spelt another way"));
        }
        let principal = self.state.attributes().principal;
        let caller = Caller::new(&self.state.host.name, principal);
        let presented = request.headers.get(SESSION_HEADER).filter(|id| !id.is_empty());
        let mut unclaimed = None;
        match presented.map(|id| sessions.ownership(id, caller)) {
            Some(Ownership::Foreign) => return Err(not_found()),
            Some(Ownership::Own(id)) if sessions.are_signed() => {
                self.edits.set.push((SESSION_HEADER.into(), id.into()));
            }
            Some(Ownership::Unclaimed) => unclaimed = presented.cloned(),
            Some(Ownership::Own(_)) | None => {}
        }
        let initializes = self.state.payload.message().is_some_and(|message| message.method == "initialize");
        // Servers repeat the id in every reply, and clients take it from any.
        let needs_reply =
            initializes || unclaimed.is_some() || (sessions.are_signed() && presented.is_some());
        if !needs_reply || !sees_reply {
            return Ok(());
        }
        let sessions = sessions.clone();
        self.edits.session_binder = Some(Arc::new(move |accepted, issued| {
            match (issued, &unclaimed) {
                (Some(id), _) if accepted && initializes && unclaimed.as_deref() != Some(id) => {
                    sessions.begin(id, caller)
                }
                (_, Some(id)) if accepted => sessions.claim(id, caller),
                _ => {}
            }
            sessions.sign(issued?, caller)
        }));
        Ok(())
    }
}

/// On a 404 a client begins a new session, which is right if it is merely signed in as someone else.
fn not_found() -> Denial {
    let why = "the MCP session is another caller's, or its id is not signed by a secret of this route";
    let mut denial = Denial::new(Code::PolicyDenied, why).status(404).message("There is no such session.");
    denial.keeps_status = true;
    denial
}
