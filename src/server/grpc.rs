//! The services of the gRPC listener.

use hyper::body::Incoming;
use tonic::service::Routes;
use tower_service::Service;

use super::error::ServeError;
use super::health::Health;
use crate::embed::Authorizer;
use crate::gateway::{Connection, ext_authz, ext_proc};

/// Health and reflection, which answer however many checks are in flight.
pub struct Services {
    routes: Routes,
    pub health: Health,
}

impl Services {
    pub fn new() -> Result<Self, ServeError> {
        let (reporter, health) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(ext_authz::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let routes = Routes::new(health)
            .add_service(reflection().build_v1()?)
            .add_service(reflection().build_v1alpha()?);
        Ok(Self { routes: routes.prepare(), health: Health::new(reporter) })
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
