//! The dynamic metadata that the policy and its backends add to an allow.

use bytestring::ByteString;

use super::applicable::{Levels, Policies};
use super::check::Check;
use crate::decision::{Code, Denial, Labels};
use crate::request::{Pair, Request};
use crate::rule::Attributes;

const MAX_BYTES: usize = 16 << 10;

impl Check<'_> {
    pub(super) fn map_metadata(&mut self) {
        if self.state.route.has_metadata {
            self.edits.metadata = of_policies(self.state.applicable.own, &self.state.attributes());
        }
    }

    pub(super) fn check_metadata(&self) -> Result<(), Denial> {
        can_carry(self.state.request, &self.edits.metadata)
    }
}

/// A route's value replaces its host's. One that is missing, `null` or an error is left out.
pub fn of_policies(policies: Policies, attributes: &Attributes) -> Vec<Pair> {
    let mut metadata = Vec::new();
    for (key, rule) in policies.policy_sets(Levels::All).flat_map(|policy| &policy.metadata) {
        let value = rule.value(attributes).ok();
        set(&mut metadata, key, value.as_ref().and_then(Labels::metadata_value));
    }
    metadata.sort();
    metadata
}

pub fn set(metadata: &mut Vec<Pair>, key: &ByteString, value: Option<ByteString>) {
    metadata.retain(|(known, _)| known != key);
    metadata.extend(value.map(|value| (key.clone(), value)));
}

/// A later filter may limit or route by it, so a request never goes on without it.
pub fn can_carry(request: &Request, metadata: &[Pair]) -> Result<(), Denial> {
    let why = match metadata {
        [] => return Ok(()),
        _ if !request.capabilities.set_metadata => {
            "the policy sets dynamic metadata, which this protocol cannot carry; use gRPC or the Envoy module, or `headers`"
        }
        _ if metadata.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_BYTES => {
            "the dynamic metadata is over 16 KiB"
        }
        _ => return Ok(()),
    };
    Err(Denial::new(Code::PolicyDenied, why))
}
