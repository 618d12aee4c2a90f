//! Runs the mutating webhooks, each on the message that the one before left.

use bytes::Bytes;
use serde_json::Value;

use super::check::Check;
use super::observer::Event;
use super::payload::Payload;
use crate::backend::{Backend, Dialect, Patch, Purpose};
use crate::decision::{Code, Denial};
use crate::json::{Document, Draft};
use crate::mcp::{Scope, apply_patch, mirrors};
use crate::outbound::{CallError, ErrorKind};
use crate::policy::Format;

impl Check<'_> {
    pub(super) async fn mutate(&mut self) -> Result<(), Denial> {
        let route = self.state.route;
        let hooks = route.mcp.as_ref().map_or(&[][..], |mcp| &mcp.hooks.mutating);
        if hooks.is_empty() && route.mutate.is_empty() {
            return Ok(());
        }
        if !self.state.request.capabilities.replace_body {
            let why = "the route patches bodies, which ext_authz cannot carry; send it through Envoy's ext_proc filter, or use the Envoy module";
            return Err(Denial::new(Code::PolicyDenied, why)
                .message("This route needs a gateway that can change request bodies (ext_proc)."));
        }
        if matches!(self.state.payload, Payload::Plain { format: Format::Form | Format::Multipart, .. }) {
            return Err(Denial::bad_request("this route takes only JSON"));
        }
        if route.mcp.is_some() && !self.state.payload.is_for_hooks() {
            return Ok(());
        }
        let mutators = hooks.iter().chain(&route.mutate).map(|backend| &**backend).collect();
        Box::pin(self.run_mutators(mutators)).await
    }

    async fn run_mutators(&mut self, mutators: Vec<&Backend>) -> Result<(), Denial> {
        let original = self.state.payload.message().cloned();
        for backend in mutators {
            self.state.payload.require_fit_for(backend)?;
            let mut patched = None;
            let request = self.state.applicable.request();
            let outcome = self.query(backend, &request, Purpose::Mutate).await.and_then(|answer| {
                if let Some(patch) = answer.patch.as_ref().filter(|_| answer.allowed) {
                    patched =
                        self.patch(patch, backend).map_err(|why| CallError::new(ErrorKind::BadPatch, why))?;
                }
                Ok(answer)
            });
            if let Some(answer) = backend.verdict(outcome, &self.state.request.id)? {
                self.take_edits(&answer);
            }
            self.record.observe(Event::Mutated { backend, is_patched: patched.is_some() });
            if let Some(raw) = patched {
                // Whatever `on_error` says: the hook meant to change the message, and the result is no message.
                self.state.payload = self.reread(raw.clone()).map_err(|denial| {
                    let why = format_args!(
                        "the backend `{}` patched the body, and then {}",
                        backend.name(),
                        denial.why
                    );
                    Denial::new(Code::BackendUnavailable, why).status(500)
                })?;
                self.edits.body = Some(raw);
            }
        }
        if let (Some(before), Some(after), Some(_)) =
            (original, self.state.payload.message(), &self.edits.body)
        {
            self.edits.set.extend(mirrors(&before, after, &self.state.request.headers));
        }
        Ok(())
    }

    /// The new body, if the patch changes anything.
    fn patch(&self, patch: &Patch, backend: &Backend) -> Result<Option<Bytes>, String> {
        match patch.kind.as_deref() {
            _ if patch.operations.as_array().is_some_and(Vec::is_empty) => return Ok(None),
            Some("json_patch") => {}
            None if backend.dialect == Dialect::ToolHive => {
                tracing::warn!(
                    event = "patch_dropped",
                    backend = &**backend.name(),
                    why = "the reply has no `patch_type`"
                );
                return Ok(None);
            }
            _ => return Err("`patch_type` is not json_patch".into()),
        }
        let route = self.state.route;
        let scope = if route.mcp.is_some() { Scope::McpRequest } else { Scope::RequestBody };
        let document =
            self.state.payload.document().map_or(Draft::from(Value::Null), |body| body.json().into());
        let max_bytes = route.body.as_ref().map_or(0, |body| body.max_bytes);
        Ok(Some(apply_patch(document, &patch.operations, scope, max_bytes)?.into()))
    }

    /// A patched body passes the same reader as the client's.
    fn reread(&self, raw: Bytes) -> Result<Payload, Denial> {
        let route = self.state.route;
        if route.body.as_ref().is_none_or(|body| raw.len() > body.max_bytes) {
            return Err(Denial::bad_request("it is over the route's `max_bytes`"));
        }
        let document = Document::read_unambiguous(raw.clone()).map_err(Denial::bad_request)?;
        Payload::new(document, raw, Format::Json, route.mcp.is_some())
    }
}
