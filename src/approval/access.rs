//! Who may see and decide a record.

use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::record::{Scope, storable};
use crate::request::Principal;
use crate::rule::{Attributes, Data, Rule};

/// A caller of the API or the inbox.
pub struct Person {
    pub(super) principal: Arc<Principal>,
    /// The empty name stands for records without a tenant.
    pub(super) tenants: Vec<String>,
    /// Of the policy in force. A record keeps its rule's text, and reads the data of the day.
    pub(super) data: Data,
}

/// One gate's condition on who decides. Records and grants keep it as JSON, under these names.
#[derive(Deserialize, Serialize)]
pub struct Condition {
    #[serde(rename = "rule")]
    pub rule: Option<String>,
    #[serde(rename = "self_approval")]
    pub self_approval: bool,
}

/// The gates' conditions, as `Scope::approvers` has them.
#[derive(Deserialize)]
#[serde(untagged)]
enum StoredApprovers {
    Plain(Vec<Condition>),
    Restricted { gates: Vec<Condition> },
}

/// Bindings and grants compare this as text, so neither form may change. Release 0.1.0 knows no
/// tenants or counts and reads only a list, so it lets nobody decide a record of the second form.
pub fn stored_approvers(gates: &[Condition], tenant: &str, count: u8) -> String {
    if tenant.is_empty() && count == 1 {
        return json!(gates).to_string();
    }
    json!({"gates": gates, "tenant": tenant, "count": count}).to_string()
}

impl Person {
    pub(super) fn subject(&self) -> &str {
        &self.principal.subject
    }

    pub(super) fn may_decide(&self, scope: &Scope) -> bool {
        let is_requester = self.is_requester(scope);
        // Loading forbids this for `self_approval`, but a record can outlive the policy that made it.
        let holds_the_credential = is_requester && *self.principal.authenticator == *scope.authenticator;
        if holds_the_credential || !self.tenants.contains(&scope.tenant) {
            return false;
        }
        let attributes = Attributes::of_caller(Some(&self.principal));
        let admits = |gate: &Condition| match &gate.rule {
            _ if is_requester && !gate.self_approval => false,
            Some(rule) => {
                stored_rule(rule, &self.data).is_some_and(|rule| rule.holds(&attributes) == Ok(true))
            }
            None => is_requester || !gate.self_approval,
        };
        match serde_json::from_str(&scope.approvers) {
            Ok(StoredApprovers::Plain(gates) | StoredApprovers::Restricted { gates }) => {
                !gates.is_empty() && gates.iter().all(admits)
            }
            Err(_) => false,
        }
    }

    pub(super) fn may_see(&self, scope: &Scope) -> bool {
        self.tenants.contains(&scope.tenant) && (self.is_requester(scope) || self.may_decide(scope))
    }

    fn is_requester(&self, scope: &Scope) -> bool {
        storable(self.subject()) == scope.requested_by
    }
}

fn stored_rule(source: &str, data: &Data) -> Option<Rule> {
    static RULES: LazyLock<moka::sync::Cache<String, Option<Rule>>> =
        LazyLock::new(|| moka::sync::Cache::new(1024));
    RULES.get_with_by_ref(source, || Rule::restore(source).ok())?.with_data(data).ok()
}
