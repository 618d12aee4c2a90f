//! The two ports that an embedded engine can open: the admin port, and the approvals API with its inbox.

use std::sync::Arc;

use tokio_util::sync::DropGuard;

use crate::config::{Listener, Role};
use crate::lifecycle::{Authorizer, Policy, StartCause, StartError};
use crate::server::SidePorts;

/// Which ports to open.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Ports {
    /// `HOST:PORT` or `unix:PATH`, for /healthz, /readyz, /status and /metrics. The policy's `listen.admin` is not used.
    pub admin: Option<String>,
    /// Whether to serve the policy's `listen.approvals`, if it has one.
    pub approvals: bool,
}

/// Dropping it closes the ports.
pub struct OpenPorts {
    _serving: DropGuard,
}

impl Policy {
    /// As [`start`](Self::start). A port that is in use is opened once it is free, so that a program can take
    /// over from its own earlier process.
    pub async fn start_with_ports(
        mut self,
        ports: &Ports,
    ) -> Result<(Arc<Authorizer>, OpenPorts), StartError> {
        let tracing = Self::tracing()?;
        let failed = |role: Role, cause| StartError(StartCause::Port { role: role.name(), cause });
        let admin = ports.admin.as_deref().map(str::parse).transpose();
        let admin = admin.map_err(|cause| failed(Role::Admin, cause))?;
        let (admin, has_approvals) =
            (admin.map(|address| Listener::plain(Role::Admin, address)), ports.approvals);
        let select = move |all: Vec<Listener>| {
            let approvals =
                all.into_iter().filter(|listener| has_approvals && listener.role == Role::Approvals);
            approvals.chain(admin.clone()).collect::<Vec<_>>()
        };
        let side_ports = SidePorts::bind(select(self.take_listeners())).await;
        let side_ports = side_ports.map_err(|(role, cause)| failed(role, cause))?;
        let updated = side_ports.clone();
        let authorizer = Arc::new(self.start_with(tracing, Box::new(move |all| updated.update(select(all)))));
        let serving = side_ports.serve(authorizer.clone());
        Ok((authorizer, OpenPorts { _serving: serving }))
    }
}
