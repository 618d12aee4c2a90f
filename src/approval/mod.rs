//! Approvals: a risky request waits until a person decides.

mod api;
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
mod waiters;

use std::sync::Arc;
use std::time::Duration;

pub use api::{Approver, router};
pub use gate::{Gate, GateSettings};
pub use request::ApprovalRequest;
pub use settings::ApprovalSettings;

use crate::load::{ConfigContext, Fingerprint};
use notify::Notifier;
use state::ApprovalState;
use store::{PendingLimits, Store};

/// The approval service under one policy. The store and the held requests outlive a reload.
pub struct Approvals {
    state: Arc<ApprovalState>,
    notifier: Arc<Notifier>,
    caps: PendingLimits,
    retention: Duration,
    max_grant: Duration,
}

impl Approvals {
    pub fn compile(settings: &ApprovalSettings, cx: &ConfigContext) -> Option<Self> {
        const DAY: Duration = Duration::from_secs(86_400);
        let notifier = Arc::new(Notifier::compile(settings.url.as_deref(), &settings.notify, cx));
        let location = store::Location::parse(
            settings.store.as_deref().unwrap_or("sqlite:approvals.db"),
            &cx.key("store"),
        )?;
        Some(Self {
            state: cx.reuse(Fingerprint::of(&"store").and(location.url()), || {
                ApprovalState::new(Store::new(location), cx.metrics().clone())
            }),
            notifier,
            caps: PendingLimits {
                overall: settings.max_pending.map_or(10_000, u32::from).into(),
                per_requester: settings.max_pending_per_requester.map_or(20, u32::from).into(),
            },
            retention: cx.period("retention", settings.retention, 3650 * DAY).unwrap_or(90 * DAY),
            max_grant: cx.period("max_grant", settings.max_grant, 7 * DAY).unwrap_or(DAY / 3),
        })
    }

    /// Begins the sweeper and the watch for other replicas' decisions, once the policy is in force.
    pub fn start(&self) {
        self.state.start(self.retention);
    }

    /// Waits for what dropped requests still have to write.
    pub async fn finish(&self) {
        self.state.finish().await;
    }
}
