//! The tenant of a request, and the tenants of an approver.

use serde_json::Value;

use super::gate::Gate;
use crate::decision::{Code, Denial};
use crate::request::Principal;
use crate::rule::{Attributes, Rule};

const MAX_NAME_BYTES: usize = 200;
const MAX_PER_APPROVER: usize = 256;

/// Empty if no gate has `tenant`. A gate's counts even when that gate does not ask.
pub fn of_request(gates: &[&Gate], attributes: &Attributes) -> Result<String, Denial> {
    let refuse = |why: &str| {
        Denial::new(Code::PolicyDenied, format_args!("the gate's `tenant` {why}"))
            .message("This request needs approval, and its tenant could not be determined.")
    };
    let mut agreed: Option<String> = None;
    for rule in gates.iter().filter_map(|gate| gate.tenant.as_ref()) {
        let value = rule.value(attributes).map_err(|failure| refuse(&format!("failed: {failure}")))?;
        let tenant = name(value).filter(|name| !name.is_empty()).ok_or_else(|| refuse(NOT_A_NAME))?;
        if agreed.is_some_and(|other| other != tenant) {
            return Err(refuse("differs from that of another gate on this request"));
        }
        agreed = Some(tenant);
    }
    Ok(agreed.unwrap_or_default())
}

/// Without a rule, everyone belongs with the records that have no tenant.
pub fn of_approver(rule: Option<&Rule>, principal: &Principal) -> Result<Vec<String>, Denial> {
    let Some(rule) = rule else { return Ok(vec![String::new()]) };
    let refuse = |why: &str| {
        Denial::new(Code::PolicyDenied, format_args!("`approvals.tenant` {why}"))
            .message("Your account's tenant could not be determined.")
    };
    let value = rule.value(&Attributes::of_caller(Some(principal)));
    let values = match value.map_err(|failure| refuse(&format!("failed: {failure}")))? {
        Value::Array(values) => values,
        value => vec![value],
    };
    if values.len() > MAX_PER_APPROVER {
        return Err(refuse("gave over 256 tenants"));
    }
    values.into_iter().map(|value| name(value).ok_or_else(|| refuse(NOT_A_NAME))).collect()
}

const NOT_A_NAME: &str = "gave no name: that is a whole number, or up to 200 bytes of text";

/// The store cannot hold NUL, and what it writes instead could be another tenant's name.
fn name(value: Value) -> Option<String> {
    match value {
        Value::String(name) => Some(name).filter(|name| name.len() <= MAX_NAME_BYTES && !name.contains('\0')),
        Value::Number(number) if number.is_i64() || number.is_u64() => Some(number.to_string()),
        _ => None,
    }
}
