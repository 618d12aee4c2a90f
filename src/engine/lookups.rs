//! Makes the lookups that a request's policy reads, side by side.

use std::sync::Arc;

use futures_util::future::join_all;

use super::applicable::Levels;
use super::authorize::Rules;
use super::check::Check;
use super::observer::Event;
use crate::backend::{CacheState, Lookup};
use crate::decision::{Code, Denial, ReplyFilter};
use crate::json::Document;
use crate::policy::PolicySet;

/// A lookup, and whether anything but a rule in shadow mode reads it.
type Needed<'a> = (&'a Arc<Lookup>, bool);

impl<'a> Check<'a> {
    /// `unjudged` is the number of the first rule that had to wait for them.
    pub(super) async fn look_up(&mut self, unjudged: Option<usize>) -> Result<(), Denial> {
        let needed = self.needed_lookups()?;
        let outcomes = join_all(needed.iter().map(|(lookup, _)| self.fetch(lookup))).await;
        for ((lookup, is_enforced), (outcome, cache)) in needed.into_iter().zip(outcomes) {
            self.record.cache = self.record.cache.max(cache);
            match outcome {
                Ok(reply) => {
                    self.record.observe(Event::LookedUp(lookup, &reply));
                    self.state.lookups.push((lookup.name.clone(), reply));
                }
                Err(denial) if is_enforced => return Err(denial),
                Err(denial) => self.shadow(&denial),
            }
        }
        if matches!(self.edits.reply_filter, Some(ReplyFilter::Lists(_))) {
            self.edits.reply_filter = Some(self.list_filter());
        }
        unjudged.map_or(Ok(()), |first| self.require(Rules::From(first)).map(drop))
    }

    /// The route's lookups whose replies hold for whichever tool is called.
    pub(super) fn lookups_for_lists(&self) -> impl Iterator<Item = &'a Arc<Lookup>> + use<'a> {
        let policies = self.state.route.policy_sets().chain([&self.state.host.policy]);
        policies.flat_map(|policy| {
            let is_required = |lookup: &&Arc<Lookup>| {
                let mut rules = policy.require.iter().filter(|_| !policy.shadow);
                !lookup.is_per_call && rules.any(|required| required.rule.reads().the_lookup(&lookup.name))
            };
            policy.lookups.iter().filter(is_required)
        })
    }

    fn needed_lookups(&self) -> Result<Vec<Needed<'a>>, Denial> {
        let mut needed: Vec<Needed> = Vec::new();
        let mut add = |lookup: &'a Arc<Lookup>, is_enforced: bool| match needed
            .iter_mut()
            .find(|(known, _)| Arc::ptr_eq(known, lookup))
        {
            Some((_, known)) => *known |= is_enforced,
            None => needed.push((lookup, is_enforced)),
        };
        let is_enforced = |policy: &PolicySet, lookup: &Lookup| {
            !policy.shadow || policy.enforced_rules().any(|rule| rule.reads().the_lookup(&lookup.name))
        };
        for operation in self.state.applicable.operations() {
            let operation = operation?;
            for policy in operation.policies.policy_sets(Levels::All) {
                for lookup in &policy.lookups {
                    // A lookup is made once, from the request's own message.
                    if operation.watch.is_some() && lookup.reads_message {
                        let why =
                            format_args!("it would watch something that needs the lookup `{}`", lookup.name);
                        return Err(Denial::new(Code::PolicyDenied, why));
                    }
                    add(lookup, is_enforced(policy, lookup));
                }
            }
        }
        let lists = matches!(self.edits.reply_filter, Some(ReplyFilter::Lists(_)));
        for lookup in self.state.route.own_lookups().chain(self.lookups_for_lists().filter(|_| lists)) {
            add(lookup, true);
        }
        Ok(needed)
    }

    async fn fetch(&self, lookup: &Lookup) -> (Result<Document, Denial>, CacheState) {
        let attributes = self.state.attributes();
        let call = match lookup.build(&attributes) {
            Ok(call) => call,
            Err(denial) => return (Err(denial), CacheState::None),
        };
        let (outcome, cache) = match self.env.simulation.and_then(|simulation| simulation.reply(lookup)) {
            Some(outcome) => (outcome, CacheState::None),
            None => lookup.fetch(call, &attributes, self.env.span).await,
        };
        (outcome.map_err(|failure| lookup.unavailable(&failure)), cache)
    }
}
