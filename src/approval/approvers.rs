//! `approvers` on a gate: which people decide, and how many it takes.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer};

use crate::load::ConfigContext;
use crate::rule::{AvailableVariables, Rule};

const MAX_COUNT: u8 = 10;

/// A rule, or a map with a `count`.
#[derive(Debug, JsonSchema)]
#[serde(untagged)]
pub enum ApproversSettings {
    Rule(String),
    Counted(CountedSettings),
}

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
            ApproversSettings::Rule(source) => {
                return Some(Self { rule: Some(condition(source, cx)?), count: 1 });
            }
            ApproversSettings::Counted(settings) => settings,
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

/// By hand, because serde's `untagged` would hide which key of the map is wrong.
impl<'de> Deserialize<'de> for ApproversSettings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = ApproversSettings;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a rule in single quotes, or a map with `rule` and `count`")
            }

            fn visit_str<E>(self, rule: &str) -> Result<ApproversSettings, E> {
                Ok(ApproversSettings::Rule(rule.to_owned()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<ApproversSettings, A::Error> {
                CountedSettings::deserialize(MapAccessDeserializer::new(map)).map(ApproversSettings::Counted)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}
