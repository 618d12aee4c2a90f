//! A Kubernetes API server that is asked for reviews: Doorward's own, or one at a URL.

use std::sync::Arc;

use serde_json::Value;
use url::Url;

use super::{Call, CallError, Endpoint, ErrorKind, Response, Transport, TransportSettings};
use crate::load::ConfigContext;

/// How a pod knows its own API server. It stands for that server wherever `KUBECONFIG` says it is.
const OWN_URL: &str = "https://kubernetes.default.svc";

pub struct ApiServer {
    pub endpoint: Endpoint,
    pub transport: Transport,
    pub cluster: Arc<str>,
}

impl ApiServer {
    pub fn compile(
        url: Option<&str>,
        insecure_http: bool,
        settings: &TransportSettings,
        cx: &ConfigContext,
    ) -> Option<Self> {
        let endpoint = Endpoint::parse(url.unwrap_or(OWN_URL), insecure_http, &cx.key("url"))?;
        let transport = match url {
            Some(_) => Transport::compile(&endpoint, settings, cx)?,
            None if settings.bearer_token_file.is_some()
                || settings.proxy.is_some()
                || settings.tls.is_set() =>
            {
                return cx.fail(
                    "without `url`, Doorward calls its own cluster as itself",
                    "add `url`, or remove `bearer_token_file`, `tls` and `proxy`",
                );
            }
            None => Transport::to_own_cluster(cx)?,
        };
        Some(Self { endpoint, transport, cluster: Self::cluster_at(url) })
    }

    /// Names the cluster, so that one's word is not taken for another's.
    pub fn cluster_at(url: Option<&str>) -> Arc<str> {
        let url = url.unwrap_or(OWN_URL).trim_end_matches('/');
        url.strip_suffix(".cluster.local").filter(|short| *short == OWN_URL).unwrap_or(url).into()
    }

    /// A server behind a proxy, such as Rancher's, has a path of its own before the API's.
    pub fn create(mut server: Url, path: &str, object: String) -> Call {
        server.set_path(&format!("{}/{path}", server.path().trim_end_matches('/')));
        Call::post(server, "application/json", object)
    }

    /// The `status` of a review that was created.
    pub fn status_in(response: &Response) -> Result<Value, CallError> {
        if !response.status.is_success() {
            return Err(CallError::status(response.status));
        }
        let reply = serde_json::from_slice::<Value>(&response.body).ok();
        let status =
            reply.and_then(|mut reply| reply.get_mut("status").map(Value::take)).filter(Value::is_object);
        status.ok_or_else(|| CallError::new(ErrorKind::NoVerdict, "the reply is not a review with a status"))
    }
}
