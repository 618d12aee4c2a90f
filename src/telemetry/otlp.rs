//! The OTLP span exporter, set up from the standard `OTEL_*` variables.

use bytes::Bytes;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{ExporterBuildError, SpanExporter, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::runtime::Handle;

#[derive(Debug, thiserror::Error)]
pub enum TracingError {
    #[error("OTEL_TRACES_EXPORTER is {0:?}; use otlp or none")]
    UnknownExporter(String),
    #[error("OTEL_EXPORTER_OTLP_PROTOCOL is {0:?}; use grpc or http/protobuf")]
    UnknownProtocol(String),
    #[error("cannot export traces: {0}")]
    Client(#[from] reqwest::Error),
    #[error("cannot export traces: {0}")]
    Exporter(#[from] ExporterBuildError),
}

/// `None` unless an endpoint is set or the exporter is named.
pub fn provider() -> Result<Option<SdkTracerProvider>, TracingError> {
    let endpoint = otlp_variable("ENDPOINT");
    let wanted = match variable("OTEL_TRACES_EXPORTER").as_deref() {
        _ if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) => false,
        Some("none") => false,
        Some("otlp") => true,
        Some(other) => return Err(TracingError::UnknownExporter(other.into())),
        None => endpoint.is_some(),
    };
    if !wanted {
        return Ok(None);
    }
    let exporter = match otlp_variable("PROTOCOL").as_deref() {
        Some("grpc") if endpoint.is_some_and(|url| url.starts_with("https:")) => SpanExporter::builder()
            .with_tonic()
            .with_tls_config(ClientTlsConfig::new().with_enabled_roots())
            .build(),
        Some("grpc") => SpanExporter::builder().with_tonic().build(),
        Some("http/protobuf") | None => {
            let client = OnRuntime {
                client: reqwest::Client::builder().no_proxy().build()?,
                runtime: Handle::current(),
            };
            SpanExporter::builder().with_http().with_http_client(client).build()
        }
        Some(other) => return Err(TracingError::UnknownProtocol(other.into())),
    }?;
    let named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES")
            .is_some_and(|attributes| attributes.contains("service.name="));
    let resource =
        if named { Resource::builder() } else { Resource::builder().with_service_name("doorward") };
    Ok(Some(
        SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build(),
    ))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn otlp_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

/// The batch exporter has a thread of its own, where there is no runtime to do I/O on.
#[derive(Debug)]
struct OnRuntime {
    client: reqwest::Client,
    runtime: Handle,
}

#[async_trait::async_trait]
impl HttpClient for OnRuntime {
    async fn send_bytes(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, HttpError> {
        let milliseconds = otlp_variable("TIMEOUT").and_then(|value| value.parse().ok()).unwrap_or(10_000);
        let mut request = reqwest::Request::try_from(request)?;
        *request.timeout_mut() = Some(std::time::Duration::from_millis(milliseconds));
        let client = self.client.clone();
        let status = self.runtime.spawn(async move { client.execute(request).await }).await??.status();
        Ok(http::Response::builder().status(status).body(Bytes::new())?)
    }
}
