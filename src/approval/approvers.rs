//! `approvers` on a gate: which people decide, and how many it takes.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::load::{ConfigContext, TextOr};
use crate::rule::{AvailableVariables, Rule};

const MAX_COUNT: u8 = 10;

/// A rule, or a map with a `count`.
pub type ApproversSettings = TextOr<CountedSettings>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CountedSettings {
    /// CEL over the approver's `claims` and `identity`. By default anyone in `approvals.authenticate`.
    rule: Option<String>,
    /// How many different people must approve, from 1 to 10.
    count: u32,
}

pub struct Approvers {
    pub rule: Option<Rule>,
    pub count: u8,
}

impl Default for Approvers {
    fn default() -> Self {
        Self { rule: None, count: 1 }
    }
}

impl Approvers {
    pub fn compile(settings: &ApproversSettings, self_approval: bool, cx: &ConfigContext) -> Option<Self> {
        let condition = |source: &String, cx: &ConfigContext| {
            Rule::compile_condition(source, AvailableVariables::default(), cx)
        };
        let CountedSettings { rule, count } = match settings {
            TextOr::Text(source) => {
                return Some(Self { rule: Some(condition(source, cx)?), count: 1 });
            }
            TextOr::Map(settings) => settings,
        };
        let rule = cx.optional("rule", rule, condition);
        let Some(count) = u8::try_from(*count).ok().filter(|count| (1..=MAX_COUNT).contains(count)) else {
            return cx.key("count").fail("`count` is out of range", format!("use 1 to {MAX_COUNT}"));
        };
        let rule = rule?;
        if count > 1 && self_approval && rule.is_none() {
            return cx.fail(
                "with `self_approval` and no `rule` only the owner decides, and that is one person",
                "add a `rule` that the owner and the others meet",
            );
        }
        Some(Self { rule, count })
    }
}
