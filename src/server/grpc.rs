//! The services of the gRPC listener.

use hyper::body::Incoming;
use tonic::service::Routes;
use tower_service::Service;

use super::error::ServeError;
use super::health::Health;
use crate::gateway::{Connection, ext_authz, ext_proc};
use crate::lifecycle::Authorizer;

/// Health and reflection, which answer however many checks are in flight.
pub struct Services {
    routes: Routes,
    pub health: Health,
}

impl Services {
    pub fn new() -> Self {
        let (reporter, health) = tonic_health::server::health_reporter();
        Self { routes: Routes::new(health), health: Health::new(reporter) }
    }

    pub fn with_reflection(self) -> Result<Self, ServeError> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(ext_authz::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let routes =
            self.routes.add_service(reflection().build_v1()?).add_service(reflection().build_v1alpha()?);
        Ok(Self { routes: routes.prepare(), ..self })
    }

    /// Checks are picked out by one comparison, ahead of the general router.
    pub async fn serve(
        &self,
        authorizer: &Authorizer,
        connection: &Connection,
        call: http::Request<Incoming>,
    ) -> http::Response<tonic::body::Body> {
        match call.uri().path() {
            ext_authz::PATH => ext_authz::serve(connection, call).await,
            ext_proc::PATH => ext_proc::serve(connection, call),
            _ => Box::pin(self.route(authorizer, call)).await,
        }
    }

    async fn route(
        &self,
        authorizer: &Authorizer,
        call: http::Request<Incoming>,
    ) -> http::Response<tonic::body::Body> {
        // So that health never lags behind `/readyz`.
        self.health.update(authorizer).await;
        let Ok(response) = self.routes.clone().call(call).await;
        response
    }
}
