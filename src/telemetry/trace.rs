//! OpenTelemetry spans for checks and backend calls, under the gateway's trace.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanKind, Status, TraceContextExt, Tracer, TracerProvider};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

pub use super::otlp::TracingError;

/// One engine's way to its collector.
pub struct Tracing {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

impl Tracing {
    /// `None` unless the `OTEL_*` variables ask for traces. Call it inside the runtime.
    pub fn from_environment() -> Result<Option<Self>, TracingError> {
        let provider = super::otlp::provider()?;
        Ok(provider.map(|provider| Self { tracer: provider.tracer("doorward"), provider }))
    }

    /// Sends the spans that are left. It blocks, but not for long.
    pub fn flush(&self) {
        let _ = self.provider.shutdown_with_timeout(Duration::from_secs(2));
    }
}

/// The W3C headers that name a span's parent.
#[derive(Clone, Default)]
pub struct Parent {
    pub traceparent: Option<bytestring::ByteString>,
    pub tracestate: Option<bytestring::ByteString>,
}

impl Parent {
    fn context(&self) -> Context {
        let headers = [("traceparent", &self.traceparent), ("tracestate", &self.tracestate)];
        let present =
            headers.into_iter().filter_map(|(name, value)| Some((name.into(), value.as_ref()?.to_string())));
        TraceContextPropagator::new().extract(&present.collect::<HashMap<String, String>>())
    }
}

/// A span that ends when its last clone is dropped. With tracing off it only hands its parent on.
#[derive(Clone)]
pub enum Span {
    Recording(Context, Arc<Tracing>),
    Off(Parent),
}

impl Span {
    pub fn check(tracing: Option<&Arc<Tracing>>, parent: Parent) -> Self {
        match tracing {
            Some(tracing) => Self::start(tracing, "doorward.check", SpanKind::Server, &parent.context()),
            None => Self::Off(parent),
        }
    }

    pub fn backend_call(&self) -> Self {
        match self {
            Self::Recording(parent, tracing) => {
                Self::start(tracing, "doorward.backend", SpanKind::Client, parent)
            }
            Self::Off(_) => self.clone(),
        }
    }

    pub fn describe(&self, attributes: &[(&'static str, &str)], failed: bool) {
        let Self::Recording(context, _) = self else { return };
        let span = context.span();
        if span.is_recording() {
            span.set_attributes(
                attributes.iter().map(|(name, value)| KeyValue::new(*name, value.to_string())),
            );
            span.set_status(if failed { Status::error("") } else { Status::Unset });
        }
    }

    /// The headers that make a callee's spans children of this one.
    pub fn headers(&self) -> HashMap<String, String> {
        let mut headers = HashMap::new();
        match self {
            Self::Recording(context, _) => {
                TraceContextPropagator::new().inject_context(context, &mut headers)
            }
            Self::Off(parent) => {
                TraceContextPropagator::new().inject_context(&parent.context(), &mut headers)
            }
        }
        headers.retain(|_, value| !value.is_empty());
        headers
    }

    fn start(tracing: &Arc<Tracing>, name: &'static str, kind: SpanKind, parent: &Context) -> Self {
        let span =
            tracing.tracer.span_builder(name).with_kind(kind).start_with_context(&tracing.tracer, parent);
        Self::Recording(parent.with_span(span), tracing.clone())
    }
}
