//! What a check notes on its way, for its log line, metric and span.

use std::net::IpAddr;
use std::sync::Arc;

use bytestring::ByteString;

use super::observer::{Event, Observer};
use crate::backend::CacheState;
use crate::decision::{Denial, Labels};
use crate::policy::{Host, Route};
use crate::request::Pair;

#[derive(Default)]
pub struct DecisionRecord {
    pub labels: Labels,
    pub path: ByteString,
    pub source_ip: Option<IpAddr>,
    pub cache: CacheState,
    pub why: String,
    pub mcp_method: String,
    pub mcp_name: String,
    pub approval_id: String,
    /// The names of the managed headers that the client sent.
    pub removed_headers: String,
    pub reached_gate: bool,
    pub allows: Option<AllowCounter>,
    /// Only a simulation has one.
    pub observer: Option<Arc<dyn Observer>>,
}

/// Holds the counter of allows, which spares the common case a lookup by labels.
pub enum AllowCounter {
    Route(Arc<Route>),
    Public(Arc<Host>),
}

impl DecisionRecord {
    pub fn observe(&self, event: Event) {
        if let Some(observer) = &self.observer {
            observer.observe(event);
        }
    }

    pub fn note_removed(&mut self, headers: &[Pair]) {
        if !headers.is_empty() {
            self.removed_headers = headers.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(",");
        }
    }

    pub fn refused(&mut self, denial: &Denial) {
        self.why.clone_from(&denial.why);
        self.approval_id = denial.approval_id.clone().unwrap_or_default();
        self.observe(Event::Refused(denial));
    }
}
