//! How `explain` follows a check. The pipeline says what happened, and the observer finds the words.

use crate::backend::{Backend, Lookup};
use crate::decision::Denial;
use crate::json::Document;
use crate::mcp::Message;
use crate::policy::{Destination, Host};
use crate::request::{Principal, Target};
use crate::rule::{Attributes, Rule};

pub trait Observer: Send + Sync {
    fn observe(&self, event: Event);
}

/// In the order of the steps.
pub enum Event<'a> {
    HostFound(&'a Host),
    Routed(&'a Destination<'a>, &'a Target),
    /// `None` for an anonymous caller.
    Authenticated(Option<&'a Principal>),
    RateLimitSkipped,
    ScopeHeld(&'a str),
    BodyRead {
        bytes: usize,
    },
    Mutated {
        backend: &'a Backend,
        is_patched: bool,
    },
    EntryFound(&'a Message),
    LookedUp(&'a Lookup, &'a Document),
    RulePassed(&'a Rule),
    RuleRefused(&'a Rule, &'a Attributes<'a>),
    BackendAllowed {
        backend: &'a Backend,
        is_watch: bool,
    },
    FailedOpen(&'a Backend),
    Shadowed(&'a Denial),
    TokenExchanged {
        target: &'a str,
        is_stubbed: bool,
    },
    GatePassed {
        asked: bool,
    },
    Refused(&'a Denial),
}
