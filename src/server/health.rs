//! The gRPC health service, which repeats the authorizer's readiness.

use tokio::sync::Mutex;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::gateway::{ext_authz, ext_proc};
use crate::lifecycle::Authorizer;

const SERVICES: [&str; 3] = ["", ext_authz::SERVICE, ext_proc::SERVICE];

/// The reporter, and what it was last told. The lock keeps changes in their order.
pub struct Health(Mutex<(HealthReporter, Option<ServingStatus>)>);

impl Health {
    pub fn new(reporter: HealthReporter) -> Self {
        Self(Mutex::new((reporter, None)))
    }

    pub async fn update(&self, authorizer: &Authorizer) {
        let (reporter, reported) = &mut *self.0.lock().await;
        let status = if authorizer.is_ready() { ServingStatus::Serving } else { ServingStatus::NotServing };
        if *reported != Some(status) {
            for service in SERVICES {
                reporter.set_service_status(service, status).await;
            }
            *reported = Some(status);
        }
    }

    /// Ends the `Watch` streams, which would hold their connections open.
    pub async fn end_watches(&self) {
        let (reporter, _) = &mut *self.0.lock().await;
        for service in SERVICES {
            reporter.clear_service_status(service).await;
            reporter.set_service_status(service, ServingStatus::NotServing).await;
        }
    }
}
