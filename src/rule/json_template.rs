//! JSON that a policy writes as YAML, in which each string is an expression.

use serde_json::Value;

use super::{Attributes, AvailableVariables, EvalError, Rule};
use crate::load::ConfigContext;

pub enum JsonTemplate {
    Expression(Rule),
    Fixed(Value),
    List(Vec<Self>),
    Map(Vec<(String, Self)>),
}

impl JsonTemplate {
    pub fn compile(written: &Value, available: AvailableVariables, cx: &ConfigContext) -> Option<Self> {
        Some(match written {
            Value::String(source) => Self::Expression(Rule::compile(source, available, cx)?),
            Value::Array(items) => Self::List(cx.each(items, |item, cx| Self::compile(item, available, cx))),
            Value::Object(members) => {
                let member = |(name, member): (&String, _)| {
                    Some((name.clone(), Self::compile(member, available, &cx.key(name))?))
                };
                Self::Map(members.iter().filter_map(member).collect())
            }
            fixed => Self::Fixed(fixed.clone()),
        })
    }

    pub fn value(&self, attributes: &Attributes) -> Result<Value, EvalError> {
        match self {
            Self::Expression(rule) => rule.value(attributes),
            Self::Fixed(value) => Ok(value.clone()),
            Self::List(items) => items.iter().map(|item| item.value(attributes)).collect(),
            Self::Map(members) => {
                members.iter().map(|(name, member)| Ok((name.clone(), member.value(attributes)?))).collect()
            }
        }
    }

    pub fn rules(&self) -> Vec<&Rule> {
        match self {
            Self::Expression(rule) => vec![rule],
            Self::Fixed(_) => Vec::new(),
            Self::List(items) => items.iter().flat_map(Self::rules).collect(),
            Self::Map(members) => members.iter().flat_map(|(_, member)| member.rules()).collect(),
        }
    }
}
