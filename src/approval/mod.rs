//! Approvals: a risky request waits until a person decides.

mod access;
mod api;
mod approvers;
mod decide;
mod gate;
mod hold;
mod inbox;
mod notify;
mod payload;
mod record;
mod redaction;
mod request;
mod review;
mod settings;
mod state;
mod store;
mod tenant;
mod waiters;

use std::sync::Arc;
use std::time::Duration;

pub use api::{Approver, router};
pub use gate::{Gate, GateSettings};
pub use request::ApprovalRequest;
pub use settings::ApprovalSettings;
pub use store::Migrated;

use crate::decision::Denial;
use crate::load::ConfigContext;
use crate::request::Principal;
use crate::rule::{AvailableVariables, Data, Rule};
use access::Person;
use notify::Notifier;
use state::ApprovalState;
use store::{PendingLimits, Store, StoreError};

/// The approval service under one policy. The store and the held requests outlive a reload.
pub struct Approvals {
    state: Arc<ApprovalState>,
    notifier: Notifier,
    /// Gives the tenants of an approver.
    tenant: Option<Rule>,
    pub data: Data,
    caps: PendingLimits,
    retention: Duration,
    max_grant: Duration,
}

impl Approvals {
    pub fn compile(settings: &ApprovalSettings, cx: &ConfigContext) -> Option<Self> {
        const DAY: Duration = Duration::from_secs(86_400);
        let notifier = Notifier::compile(settings.url.as_deref(), &settings.notify, cx);
        let tenant = cx.optional("tenant", &settings.tenant, |source, cx| {
            Rule::compile(source, AvailableVariables::default(), cx)
        });
        let store = cx.optional("store", &settings.store, |store, cx| store.compile(cx))?;
        let store = store.as_deref().unwrap_or("sqlite:approvals.db");
        let location = store::Location::compile(store, &settings.schema, cx)?;
        Some(Self {
            state: cx.reuse(location.fingerprint(), || {
                ApprovalState::new(Store::new(location), cx.metrics().clone())
            }),
            notifier,
            tenant: tenant?,
            data: Data::at(cx),
            caps: PendingLimits {
                overall: settings.max_pending.map_or(10_000, u32::from).into(),
                per_requester: settings.max_pending_per_requester.map_or(20, u32::from).into(),
            },
            retention: cx.period("retention", settings.retention, 3650 * DAY).unwrap_or(90 * DAY),
            max_grant: cx.period("max_grant", settings.max_grant, 7 * DAY).unwrap_or(DAY / 3),
        })
    }

    /// Begins the sweeper, notifications and the watch for other replicas' decisions, once the policy is in force.
    pub fn start(&self) {
        self.state.start(self.retention);
        self.notifier.start(&self.state);
    }

    /// Refuses a caller whose tenant cannot be told.
    pub fn admit(self: Arc<Self>, principal: Arc<Principal>) -> Result<Approver, Denial> {
        let tenants = tenant::of_approver(self.tenant.as_ref(), &principal)?;
        Ok(Approver {
            person: Arc::new(Person { principal, tenants, data: self.data.clone() }),
            approvals: self,
        })
    }

    pub async fn migrate(&self) -> Result<Migrated, StoreError> {
        self.state.store.migrate().await
    }

    /// Waits for what dropped requests still have to write.
    pub async fn finish(&self) {
        self.state.finish().await;
    }
}
