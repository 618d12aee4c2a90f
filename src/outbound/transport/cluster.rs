//! The API server of the cluster that Doorward runs in, called with Doorward's own account.

use std::time::Duration;

use tokio::sync::OnceCell;

use super::{Call, ReplyLimits, Response, causes, read_rest, root_cause};
use crate::outbound::{CallError, ErrorKind};

/// Longer than any watch, so it ends only a call whose server has gone silent.
const READ_TIMEOUT: Duration = Duration::from_secs(90);

/// It looks for the server at its first call, so loading a policy needs no cluster.
#[derive(Default)]
pub struct Cluster(OnceCell<kube::Client>);

impl Cluster {
    /// By `KUBECONFIG`, or from inside the pod.
    pub async fn client(&self) -> Result<&kube::Client, CallError> {
        let connect = || async {
            let runtime = tokio::runtime::Handle::current();
            // It reads files, and may run a program for its credential.
            let made = tokio::task::spawn_blocking(move || {
                let mut config =
                    runtime.block_on(kube::Config::infer()).map_err(|error| error.to_string())?;
                // Callers have their own deadlines and retries.
                config.default_retry = false;
                // `HTTPS_PROXY` is meant for issuers, and this client speaks to no proxy.
                config.proxy_url = None;
                config.read_timeout = Some(READ_TIMEOUT);
                kube::Client::try_from(config).map_err(|error| error.to_string())
            });
            made.await.map_err(|error| error.to_string()).flatten().map_err(|error| {
                CallError::new(ErrorKind::Connect, format_args!("the API server cannot be found: {error}"))
            })
        };
        self.0.get_or_try_init(connect).await
    }

    pub(super) async fn send(&self, call: Call) -> Result<Response, CallError> {
        let client = self.client().await?;
        let attempt = || async {
            let mut request = http::Request::new(call.body.clone().into());
            *request.method_mut() = call.method.clone();
            *request.headers_mut() = call.headers.clone();
            *request.uri_mut() = call.url.path().parse().unwrap_or_default();
            client.send(request).await.map_err(|error| {
                let is_tls = causes(&error).any(|cause| cause.is::<rustls::Error>());
                CallError::new(if is_tls { ErrorKind::Tls } else { ErrorKind::Network }, root_cause(&error))
            })
        };
        let response = match attempt().await {
            // A pooled connection can be found dead only by using it.
            Err(failure) if failure.kind == ErrorKind::Network => attempt().await,
            first => first,
        };
        let (head, body) = response?.into_parts();
        let (body, trailers) = read_rest(&head.headers, body, ReplyLimits::default()).await?;
        Ok(Response { status: head.status, headers: head.headers, body, trailers })
    }
}
