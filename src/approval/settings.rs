//! The `approvals` section of a policy.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::Deserialize;

use super::notify::NotifySettings;
use crate::load::{List, Period};
use crate::outbound::StoreUrl;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApprovalSettings {
    /// `sqlite:FILE` or `postgres://…`. Default `sqlite:approvals.db`.
    pub store: Option<StoreUrl>,
    /// The PostgreSQL schema of Doorward's tables. By default the first of the role's search path.
    pub schema: Option<String>,
    /// CEL over the approver's `claims` and `identity`: their tenant, or a list of them. `""` stands
    /// for the records of gates without a `tenant`.
    pub tenant: Option<String>,
    /// Who may use the approvals API and the inbox.
    pub authenticate: List<String>,
    /// Where people reach the inbox, for the links in notifications.
    pub url: Option<String>,
    /// Default 10000.
    pub max_pending: Option<NonZeroU32>,
    /// Default 20.
    pub max_pending_per_requester: Option<NonZeroU32>,
    /// How long settled records are kept. Default 90d.
    pub retention: Option<Period>,
    /// The longest standing grant. Default 8h.
    pub max_grant: Option<Period>,
    #[serde(default)]
    pub notify: List<NotifySettings>,
}
