//! The services of the gRPC listener.

use hyper::body::Incoming;
use tonic::service::Routes;
use tonic_health::server::HealthReporter;
use tower_service::Service;

use crate::gateway::{Connection, ext_authz, ext_proc};

/// Health and reflection, which answer however many checks are in flight.
pub struct Services(Routes);

impl Services {
    pub fn new() -> Result<(Self, HealthReporter), String> {
        let (reporter, health) = tonic_health::server::health_reporter();
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(ext_authz::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let failed = |error| format!("cannot set up gRPC reflection: {error}");
        let (current, older) =
            (reflection().build_v1().map_err(failed)?, reflection().build_v1alpha().map_err(failed)?);
        Ok((Self(Routes::new(health).add_service(current).add_service(older).prepare()), reporter))
    }

    /// Checks are picked out by one comparison, ahead of the general router.
    pub async fn serve(
        &self,
        connection: &Connection,
        call: http::Request<Incoming>,
    ) -> http::Response<tonic::body::Body> {
        match call.uri().path() {
            ext_authz::PATH => ext_authz::serve(connection, call).await,
            ext_proc::PATH => ext_proc::serve(connection, call),
            _ => {
                let response = Box::pin(self.0.clone().call(call));
                let Ok(response) = response.await;
                response
            }
        }
    }
}
