//! Makes the lookups that a request's policy reads, side by side.

use std::sync::Arc;

use futures_util::future::join_all;

use super::applicable::Levels;
use super::authorize::Rules;
use super::check::Check;
use super::observer::Event;
use crate::backend::{CacheState, Lookup};
use crate::decision::{Code, Denial};
use crate::json::Document;
use crate::policy::PolicySet;
use crate::rule::Rule;

/// What a lookup's reply is needed for. Of several, the last counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Shadow,
    /// To filter a list, which leaves out the entries whose lookup cannot be made for this caller.
    List,
    Decision,
}

impl<'a> Check<'a> {
    /// `unjudged` is the number of the first rule that had to wait for them.
    pub(super) async fn look_up(&mut self, unjudged: Option<usize>) -> Result<(), Denial> {
        let needed = self.needed_lookups()?;
        let outcomes = join_all(needed.iter().map(|(lookup, need)| self.fetch(lookup, *need))).await;
        for ((lookup, need), (outcome, cache)) in needed.into_iter().zip(outcomes) {
            self.record.cache = self.record.cache.max(cache);
            match outcome {
                Ok(None) => {}
                Ok(Some(reply)) => {
                    self.record.observe(Event::LookedUp(lookup, &reply));
                    self.state.lookups.push((lookup.name.clone(), reply));
                }
                Err(denial) if need == Need::Shadow => self.shadow(&denial),
                Err(denial) => return Err(denial),
            }
        }
        unjudged.map_or(Ok(()), |first| self.require(Rules::From(first)).map(drop))
    }

    /// Those of the entries that the reply may list, if they hold for whichever of them is called.
    fn lookups_for_list(&self) -> Vec<&'a Arc<Lookup>> {
        let is_filtered = self.may_list() && self.state.request.capabilities.replace_body;
        let Some(mcp) = self.state.route.mcp.as_ref().filter(|_| is_filtered) else { return Vec::new() };
        // A resumed stream has no message, and may replay any list.
        let listed = self.state.payload.message().and_then(|message| message.method.strip_suffix("/list"));
        let entries = mcp
            .policy_sets_by_list()
            .filter(|(kind, _)| listed.map_or(*kind != "methods", |listed| listed == *kind));
        let required = |(_, policy): (_, &'a PolicySet)| {
            policy.lookups.iter().filter(|lookup| {
                let mut rules = policy.require.iter().map(|required| &required.rule);
                !lookup.is_per_call && rules.any(|rule| rule.reads().the_lookup(&lookup.name))
            })
        };
        entries.flat_map(required).collect()
    }

    fn needed_lookups(&self) -> Result<Vec<(&'a Arc<Lookup>, Need)>, Denial> {
        let mut needed: Vec<(&Arc<Lookup>, Need)> = Vec::new();
        let mut add = |lookup: &'a Arc<Lookup>, need: Need| match needed
            .iter_mut()
            .find(|(known, _)| Arc::ptr_eq(known, lookup))
        {
            Some((_, known)) => *known = need.max(*known),
            None => needed.push((lookup, need)),
        };
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            let (is_watch, is_gated) =
                (operation.watch.is_some(), operation.policies.gates().next().is_some());
            for policy in operation.policies.policy_sets(Levels::All) {
                for (lookup, need) in policy
                    .lookups
                    .iter()
                    .filter_map(|lookup| Some((lookup, need(policy, lookup, is_watch, is_gated)?)))
                {
                    // A lookup is made once, from the request's own message.
                    if is_watch && lookup.reads_message && need == Need::Decision {
                        let why =
                            format_args!("it would watch something that needs the lookup `{}`", lookup.name);
                        return Err(Denial::new(Code::PolicyDenied, why));
                    }
                    add(lookup, need);
                }
            }
        }
        for lookup in self.state.route.own_lookups() {
            add(lookup, Need::Decision);
        }
        for lookup in self.lookups_for_list() {
            add(lookup, Need::List);
        }
        Ok(needed)
    }

    async fn fetch(&self, lookup: &Lookup, need: Need) -> (Result<Option<Document>, Denial>, CacheState) {
        let attributes = self.state.attributes();
        let call = match lookup.build(&attributes) {
            Ok(call) => call,
            Err(_) if need == Need::List => return (Ok(None), CacheState::None),
            Err(denial) => return (Err(denial), CacheState::None),
        };
        let (outcome, cache) = match self.env.simulation.and_then(|simulation| simulation.reply(lookup)) {
            Some(outcome) => (outcome, CacheState::None),
            None => lookup.fetch(call, &attributes, self.env.span).await,
        };
        (outcome.map(Some).map_err(|failure| lookup.unavailable(&failure)), cache)
    }
}

/// A watch sends nothing to the upstream, and MCP's housekeeping passes no gate.
fn need(policy: &PolicySet, lookup: &Lookup, is_watch: bool, is_gated: bool) -> Option<Need> {
    let reads = |rule: &Rule| rule.reads().the_lookup(&lookup.name);
    let is_for_gate = is_gated && policy.approve.iter().flat_map(|gate| gate.rules()).any(reads);
    if is_for_gate || (!is_watch && policy.outputs().any(reads)) {
        return Some(Need::Decision);
    }
    let is_required = policy.require.iter().any(|required| reads(&required.rule));
    is_required.then_some(if policy.shadow { Need::Shadow } else { Need::Decision })
}
