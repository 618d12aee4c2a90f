//! The changes to an allowed request. On every allow, each managed header is overwritten or removed.

use bytestring::ByteString;

use super::applicable::Levels;
use super::check::Check;
use super::record::DecisionRecord;
use super::replaceable::require_replaceable;
use crate::backend::BackendResponse;
use crate::decision::{Code, Denial, Edits};
use crate::identity::{CredentialLocation, Identity};
use crate::policy::Host;
use crate::request::{Pair, Request};

impl Edits {
    pub fn touches(&self, name: &str) -> bool {
        is_set(&self.set, name) || self.remove.iter().any(|removed| removed == name)
    }
}

pub fn for_public_path(host: &Host, request: &mut Request, record: &mut DecisionRecord) -> Edits {
    let (mut edits, hidden) = (Edits::default(), request.headers.take(|name| host.managed.covers(name)));
    remove_managed(&mut edits, host, &hidden);
    record.note_removed(&hidden);
    edits
}

impl Check<'_> {
    pub(super) fn map_headers(&mut self) {
        let attributes = self.state.attributes();
        for policy in self.state.applicable.own.policy_sets(Levels::All) {
            policy.headers.apply(&attributes, &mut self.edits.set);
        }
    }

    pub(super) fn take_edits(&mut self, answer: &BackendResponse) {
        let edits = &mut self.edits;
        edits.set.retain(|(name, _)| !answer.upstream_headers.iter().any(|(theirs, _)| theirs == name));
        for (name, value) in answer.upstream_headers.iter().filter(|(_, value)| !value.is_empty()) {
            match edits.set.iter_mut().find(|(known, _)| known == name) {
                Some((_, joined)) => {
                    *joined = format!("{joined}{}{value}", if name == "cookie" { "; " } else { "," }).into()
                }
                None => edits.set.push((name.clone(), value.clone())),
            }
        }
        edits.client_headers.extend_from_slice(&answer.client_headers);
        edits.remove.extend_from_slice(&answer.remove_headers);
        edits.remove_query.extend_from_slice(&answer.remove_query);
        for (key, value) in &answer.metadata {
            super::metadata::set(&mut edits.metadata, key, Some(value.clone()));
        }
    }

    /// Removes the credential and the managed headers.
    pub(super) fn strip(&mut self) -> Result<(), Denial> {
        let (state, edits) = (&self.state, &mut self.edits);
        let mut cookies = Vec::new();
        let identity = state.identity.as_ref().filter(|_| !state.route.forward_credentials);
        for credential in identity.map_or(&[][..], Identity::credentials) {
            match credential {
                CredentialLocation::Header(name) => edits.remove.push(name.clone()),
                CredentialLocation::Query(name) => edits.remove_query.push(name.clone()),
                CredentialLocation::Cookie(name) => cookies.push(name.clone()),
            }
        }
        if !cookies.is_empty() && !is_set(&edits.set, "cookie") {
            let rest = state.request.headers.cookies_without(&cookies);
            if rest.is_empty() || edits.remove.iter().any(|name| name == "cookie") {
                edits.remove.push("cookie".into());
            } else {
                edits.set.push(("cookie".into(), crate::request::header_value(&rest)));
            }
        }
        if !edits.remove_query.is_empty() && !state.request.capabilities.edit_query {
            let why = "a query parameter must be removed, which this protocol cannot do; use gRPC, or set `forward_credentials`";
            return Err(Denial::new(Code::PolicyDenied, why));
        }
        remove_managed(edits, state.host, &state.hidden);
        self.record.note_removed(&state.hidden);
        // Routing has seen to the managed headers, of which the upstream token's is one.
        require_replaceable(state.request, |name| edits.touches(name))
    }

    /// Last, so that a token minted for the upstream is fresh after any wait.
    pub(super) fn sign(&mut self) -> Result<(), Denial> {
        if let Some(token) = &self.state.route.upstream_token
            && let Some((name, value)) = token.header(&self.state.attributes())?
        {
            self.edits.remove.retain(|known| *known != name);
            self.edits.set.retain(|(known, _)| *known != name);
            self.edits.set.push((name, value));
        }
        if let Some(identity) = &self.state.identity {
            self.edits.client_headers.extend_from_slice(&identity.client_headers);
        }
        Ok(())
    }
}

/// Every known name is listed, seen or not, because a gateway may show only some of a request's headers.
fn remove_managed(edits: &mut Edits, host: &Host, sent_by_client: &[Pair]) {
    let managed = host.managed.names.iter().chain(sent_by_client.iter().map(|(name, _)| name));
    edits.remove.extend(managed.filter(|name| !is_set(&edits.set, name)).cloned());
    // Envoy removes a header that is both set and removed.
    edits.remove.retain(|name: &ByteString| !is_set(&edits.set, name));
    edits.remove.sort_unstable();
    edits.remove.dedup();
}

fn is_set(set: &[Pair], name: &str) -> bool {
    set.iter().any(|(known, _)| known == name)
}
