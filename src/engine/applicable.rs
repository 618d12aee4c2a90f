//! Which policies apply to a request. Every step asks here, whatever the MCP method.

use std::sync::Arc;

use crate::approval::Gate;
use crate::decision::{Code, Denial};
use crate::mcp::{Message, Primitive};
use crate::policy::{Host, PolicySet, Route};

#[derive(Clone, Copy, PartialEq)]
pub enum Levels {
    HostAndRoute,
    Tool,
    All,
}

/// The policies of one operation: its host's, its route's with those that it inherits, and on an MCP route its entry's.
#[derive(Clone, Copy)]
pub struct Policies<'a> {
    host: &'a Host,
    route: &'a Route,
    entry: Option<&'a PolicySet>,
}

impl<'a> Policies<'a> {
    /// Those that apply before the body is read.
    pub fn of_route(host: &'a Host, route: &'a Route) -> Self {
        Self { host, route, entry: None }
    }

    pub fn of_entry(self, primitive: Primitive, name: &str) -> Result<Self, Denial> {
        let entry = self.route.mcp.as_ref().map(|mcp| mcp.find(primitive, name)).transpose()?;
        Ok(Self { entry, ..self })
    }

    fn of_message(self, message: &Message) -> Result<Self, Denial> {
        match message.uses {
            None => Ok(Self { entry: None, ..self }),
            Some(Primitive::Method) => self.of_entry(Primitive::Method, &message.method),
            Some(primitive) => self.of_entry(primitive, &message.name),
        }
    }

    pub fn policy_sets(self, which: Levels) -> impl Iterator<Item = &'a PolicySet> + use<'a> {
        let outer =
            (which != Levels::Tool).then(|| std::iter::once(&self.host.policy).chain(self.route.policies()));
        outer.into_iter().flatten().chain(self.entry.filter(|_| which != Levels::HostAndRoute))
    }

    /// On an MCP route, housekeeping needs nobody's approval.
    pub fn gates(self) -> impl Iterator<Item = &'a Gate> + use<'a> {
        let is_gated = self.route.mcp.is_none() || self.entry.is_some();
        self.policy_sets(Levels::All).filter(move |_| is_gated).filter_map(|policy| policy.approve.as_deref())
    }
}

/// One thing that a request asks for.
pub struct Operation<'a> {
    pub policies: Policies<'a>,
    /// For a watch, the message that would ask for it alone. `None` for the request itself.
    pub watch: Option<Box<Message>>,
}

/// All that a request asks for: itself, and each resource or task that its `subscriptions/listen` watches.
#[derive(Clone)]
pub struct Applicable<'a> {
    pub own: Policies<'a>,
    /// The message, and the policies of each of its watches.
    watches: Option<(Arc<Message>, Arc<[Policies<'a>]>)>,
}

impl<'a> Applicable<'a> {
    pub fn to_route(host: &'a Host, route: &'a Route) -> Self {
        Self { own: Policies::of_route(host, route), watches: None }
    }

    /// Refuses a message that names something which the policy does not list.
    pub fn to_message(&self, message: &Arc<Message>) -> Result<Self, Denial> {
        let own = self.own.of_message(message)?;
        let mut watched = Vec::new();
        for watch in &message.watches {
            let policies = own.of_message(&Message::of_watch(watch)?)?;
            // One stream carries all the watches, so it cannot take one entry's headers or wait for its approver.
            if policies.entry.is_some_and(|entry| !entry.check.is_empty() || entry.approve.is_some()) {
                let why = "it would watch something whose entry has `check` or `approve`";
                return Err(Denial::new(Code::PolicyDenied, why));
            }
            watched.push(policies);
        }
        Ok(Self { own, watches: (!watched.is_empty()).then(|| (message.clone(), watched.into())) })
    }

    /// The policy sets of all the operations. The host's and the route's come once.
    pub fn policy_sets(&self, which: Levels) -> impl Iterator<Item = &'a PolicySet> {
        let watched = self.watches.iter().flat_map(|(_, policies)| policies.iter());
        let entries =
            watched.filter_map(move |policies| policies.entry.filter(|_| which != Levels::HostAndRoute));
        self.own.policy_sets(which).chain(entries)
    }

    /// The request first. A watch's message is made when its turn comes, so a check that waits holds only one.
    pub fn operations(&self) -> impl Iterator<Item = Result<Operation<'a>, Denial>> + use<'a> {
        let watches = self.watches.clone().into_iter().flat_map(|(message, policies)| {
            (0..policies.len()).map(move |index| {
                let watch = Some(Box::new(Message::of_watch(&message.watches[index])?));
                Ok(Operation { policies: policies[index], watch })
            })
        });
        std::iter::once(Ok(self.request())).chain(watches)
    }

    pub fn request(&self) -> Operation<'a> {
        Operation { policies: self.own, watch: None }
    }
}
