//! One rule under `require`, and how it refuses.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::decision::{Code, Denial};
use crate::load::{ConfigContext, TextOr};
use crate::rule::{Attributes, AvailableVariables, Data, Rule};

const MAX_MESSAGE_BYTES: usize = 1024;

pub type RequirementSettings = TextOr<RuleSettings>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RuleSettings {
    /// A CEL condition.
    rule: String,
    /// Of the refusal, from 400 to 499. Default 403.
    status: Option<u16>,
    /// What the client is told, as plain text.
    message: Option<String>,
}

impl RequirementSettings {
    pub fn rule(&self) -> &str {
        match self {
            Self::Text(rule) | Self::Map(RuleSettings { rule, .. }) => rule,
        }
    }
}

pub struct Requirement {
    pub rule: Rule,
    pub reads_lookups: bool,
    status: Option<u16>,
    message: Option<Box<str>>,
}

impl Requirement {
    pub fn compile(
        settings: &RequirementSettings,
        available: AvailableVariables,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let (place, status, message) = match settings {
            TextOr::Text(_) => (cx.clone(), None, None),
            TextOr::Map(settings) => (cx.key("rule"), settings.status, settings.message.as_deref()),
        };
        if status.is_some_and(|status| !(400..500).contains(&status)) {
            cx.key("status").error("a rule's `status` is not a refusal", "use a status from 400 to 499");
        }
        if message.is_some_and(|message| message.len() > MAX_MESSAGE_BYTES) {
            cx.key("message")
                .error("the message is longer than 1 KiB", "put a long text in a page, under `denials`");
        }
        let rule = Rule::compile_condition(settings.rule(), available, &place)?;
        let reads_lookups = rule.reads().lookups().next().is_some();
        Some(Self { rule, reads_lookups, status, message: message.map(Box::from) })
    }

    /// The same requirement, on the data of a later load.
    pub fn with_data(&self, data: &Data) -> Result<Self, Denial> {
        let rule = self.rule.with_data(data).map_err(|error| Denial::new(Code::PolicyDenied, error.cause))?;
        Ok(Self { rule, message: self.message.clone(), ..*self })
    }

    pub fn enforce(&self, attributes: &Attributes) -> Result<(), Denial> {
        let source = self.rule.source();
        let mut denial = match self.rule.holds(attributes) {
            Ok(true) => return Ok(()),
            Ok(false) => Denial::new(Code::PolicyDenied, format_args!("the rule `{source}` is false")),
            Err(error) => {
                Denial::new(Code::PolicyDenied, format_args!("the rule `{source}` failed: {error}"))
                    .because(error.cause())
            }
        };
        if let Some(status) = self.status {
            (denial.status, denial.has_own_status) = (status, true);
        }
        if let Some(message) = &self.message {
            denial = denial.message(message.to_string());
        }
        Err(denial)
    }
}
