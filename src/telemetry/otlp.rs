//! The OTLP span exporter, set up from the standard `OTEL_*` variables.

use bytes::Bytes;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::runtime::Handle;

#[derive(Debug, thiserror::Error)]
#[error("cannot export traces: {0}")]
pub struct TracingError(#[from] reqwest::Error);

/// `None` unless an endpoint is set or the exporter is named.
///
/// Platforms set these variables for every program, so one that we cannot honour draws only a warning.
pub fn provider() -> Result<Option<SdkTracerProvider>, TracingError> {
    let endpoint = otlp_variable("ENDPOINT");
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if is_disabled || !names_otlp().unwrap_or(endpoint.is_some()) {
        return Ok(None);
    }
    let exporter = match otlp_variable("PROTOCOL").map(|name| name.trim().to_ascii_lowercase()).as_deref() {
        Some("grpc") if endpoint.is_some_and(|url| url.starts_with("https:")) => SpanExporter::builder()
            .with_tonic()
            .with_tls_config(ClientTlsConfig::new().with_enabled_roots())
            .build(),
        Some("grpc") => SpanExporter::builder().with_tonic().build(),
        protocol => {
            if let Some(other) = protocol.filter(|name| *name != "http/protobuf") {
                ignored(&format!("OTEL_EXPORTER_OTLP_PROTOCOL is {other:?}; http/protobuf is used instead"));
            }
            let client = OnRuntime {
                client: reqwest::Client::builder().no_proxy().build()?,
                runtime: Handle::current(),
            };
            SpanExporter::builder()
                .with_http()
                .with_protocol(Protocol::HttpBinary)
                .with_http_client(client)
                .build()
        }
    };
    let Ok(exporter) = exporter else {
        // The library's message may quote the endpoint, with its password.
        ignored("no traces are exported: check OTEL_EXPORTER_OTLP_ENDPOINT");
        return Ok(None);
    };
    let named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES")
            .is_some_and(|attributes| attributes.contains("service.name="));
    let resource =
        if named { Resource::builder() } else { Resource::builder().with_service_name("doorward") };
    Ok(Some(
        SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter).build(),
    ))
}

/// What the list in `OTEL_TRACES_EXPORTER` says, if it has a name that we know.
fn names_otlp() -> Option<bool> {
    let mut wanted = None;
    for name in variable("OTEL_TRACES_EXPORTER")?.to_ascii_lowercase().split(',').map(str::trim) {
        match name {
            "otlp" => wanted = Some(true),
            "none" => wanted = wanted.or(Some(false)),
            _ => ignored(&format!("OTEL_TRACES_EXPORTER has {name:?}; only otlp and none are known")),
        }
    }
    wanted
}

fn ignored(why: &str) {
    tracing::warn!(event = "tracing_setting_ignored", why);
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
