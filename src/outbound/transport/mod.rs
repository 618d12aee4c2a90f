//! Pooled HTTP calls with limits on every reply.

mod client;
mod cluster;
mod endpoint;
mod limits;
mod redirect;
mod trust;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use secrecy::ExposeSecret;
use serde::de::IgnoredAny;
use tokio::time::Instant;
use url::Url;

pub use client::{TlsSettings, TransportSettings};
pub use cluster::Cluster;
pub use endpoint::{Endpoint, is_loopback};
pub use limits::ReplyLimits;
pub use redirect::follow_redirects;

use super::confined::{NAMESPACE_HEADER, address_in};
use super::{CallError, ErrorKind, Signer};
use crate::load::{ConfigContext, Fingerprint, Namespace};
use crate::request::Pair;

const DENIAL_BODY_WAIT: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Transport {
    client: Client,
    bearer: Option<HeaderValue>,
    limits: ReplyLimits,
    /// Whose calls these are, if not the platform's.
    namespace: Option<Arc<Namespace>>,
    is_offline: bool,
}

#[derive(Clone)]
enum Client {
    Http(Arc<reqwest::Result<reqwest::Client>>),
    Cluster(Arc<Cluster>),
}

impl Transport {
    pub fn compile(endpoint: &Endpoint, settings: &TransportSettings, cx: &ConfigContext) -> Option<Self> {
        let client = client::build(endpoint, settings, cx);
        let bearer = cx.optional("bearer_token_file", &settings.bearer_token_file, |path, cx| {
            let value = HeaderValue::try_from(format!("Bearer {}", cx.secret(path)?.expose_secret()));
            let mut value = cx.check(value, "a token is one line of ASCII")?;
            value.set_sensitive(true);
            Some(value)
        });
        Some(Self {
            client: Client::Http(client?),
            bearer: bearer?,
            limits: settings.limits,
            namespace: cx.namespace().cloned(),
            is_offline: cx.is_offline(),
        })
    }

    /// To the API server of Doorward's own cluster, whatever host a call names.
    pub fn to_own_cluster(cx: &ConfigContext) -> Option<Self> {
        if cx.namespace().is_some() {
            return cx.fail(
                "a namespace may not call the API server with Doorward's own service account",
                "give `url` and a `bearer_token_file` of your own, or use the platform's authenticator",
            );
        }
        let client = Client::Cluster(cx.reuse(Fingerprint::of(&()), Cluster::default));
        Some(Self {
            client,
            bearer: None,
            limits: ReplyLimits::default(),
            namespace: None,
            is_offline: cx.is_offline(),
        })
    }

    pub async fn send_within(&self, timeout: Duration, call: Call) -> Result<Response, CallError> {
        within(timeout, self.send(call)).await
    }

    /// The same, following redirects within the origin.
    pub async fn follow_within(&self, timeout: Duration, call: Call) -> Result<Response, CallError> {
        within(timeout, Box::pin(follow_redirects(call, |call| self.send(call)))).await
    }

    /// Makes the call. The caller bounds its time, by dropping the future.
    pub async fn send(&self, call: Call) -> Result<Response, CallError> {
        self.send_by(None, call).await
    }

    /// `ends` is when the caller will stop waiting, if that is known.
    pub async fn send_by(&self, ends: Option<Instant>, mut call: Call) -> Result<Response, CallError> {
        if self.is_offline {
            let cause = "`doorward test` calls nothing; give `claims` in place of the credential";
            return Err(CallError::new(ErrorKind::Unsendable, cause));
        }
        let client = match &self.client {
            Client::Http(client) => client.as_ref().as_ref(),
            Client::Cluster(cluster) => return Box::pin(cluster.send(call)).await,
        };
        let client = client.map_err(|error| CallError::new(ErrorKind::Tls, root_cause(error)))?;
        if let Some(namespace) = &self.namespace {
            // At each call, since an issuer's documents name further URLs.
            let reached = address_in(&call.url).map_or(Ok(()), |address| namespace.reach.check_here(address));
            reached.map_err(|error| CallError::new(ErrorKind::Connect, error))?;
            call.header(NAMESPACE_HEADER, &namespace.name)?;
        }
        if let Some(bearer) = &self.bearer {
            call.headers.insert(http::header::AUTHORIZATION, bearer.clone());
        }
        let attempt = || {
            let request = client.request(call.method.clone(), call.url.clone()).headers(call.headers.clone());
            if call.body.is_empty() { request.send() } else { request.body(call.body.clone()).send() }
        };
        let response = match attempt().await {
            // A pooled connection can be found dead only by using it.
            Err(error) if classify(&error).kind == ErrorKind::Network => attempt().await,
            first => first,
        };
        let (head, body) = http::Response::from(response.map_err(|error| classify(&error))?).into_parts();
        let read = read_rest(&head.headers, body, self.limits);
        let (headers_fit, (body, trailers)) = match head.status.as_u16() {
            // These can be denials, which a slow or huge body must not turn into an outage.
            300..500 => {
                let wait = ends.map_or(DENIAL_BODY_WAIT, |ends| (ends - Instant::now()) / 2);
                let rest = tokio::time::timeout(wait, read).await.ok().and_then(Result::ok);
                (self.limits.fit(&head.headers), rest.unwrap_or_default())
            }
            _ => (true, read.await?),
        };
        let headers = if headers_fit { head.headers } else { HeaderMap::new() };
        Ok(Response { status: head.status, headers, body, trailers })
    }
}

#[derive(Clone)]
pub struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Call {
    pub fn get(url: Url) -> Self {
        Self { method: Method::GET, url, headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub fn post(url: Url, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        let headers = [(http::header::CONTENT_TYPE, HeaderValue::from_static(content_type))];
        Self {
            method: Method::POST,
            headers: headers.into_iter().collect(),
            body: body.into(),
            ..Self::get(url)
        }
    }

    pub fn header(&mut self, name: &str, value: &str) -> Result<(), CallError> {
        let unsendable =
            || CallError::new(ErrorKind::Unsendable, format_args!("the header {name} cannot be sent"));
        let name = HeaderName::try_from(name).map_err(|_| unsendable())?;
        self.headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(|_| unsendable())?);
        Ok(())
    }

    pub fn sign(&mut self, signer: &Signer) -> Result<(), CallError> {
        let headers = signer.headers(chrono::Utc::now().timestamp(), &self.body);
        headers.iter().try_for_each(|(name, value)| self.header(name, value))
    }
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

impl Response {
    /// The body of a 200 response, as JSON.
    pub fn json(&self) -> Result<serde_json::Value, CallError> {
        if self.status != StatusCode::OK {
            return Err(CallError::status(self.status));
        }
        let body = self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body);
        serde_json::from_slice(body).map_err(|_| match serde_json::from_slice::<IgnoredAny>(body) {
            // Such as a denial that quotes the client's text, cut in the middle of a character.
            Ok(_) => {
                CallError::new(ErrorKind::NoVerdict, "the reply has broken Unicode, or is nested too deeply")
            }
            Err(_) => CallError::new(ErrorKind::BadReply, "the reply is not JSON"),
        })
    }

    pub fn header_pairs(&self) -> Vec<Pair> {
        let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).as_ref().into();
        self.headers.iter().map(|(name, value)| (name.as_str().into(), text(value))).collect()
    }
}

async fn within(
    timeout: Duration,
    call: impl Future<Output = Result<Response, CallError>>,
) -> Result<Response, CallError> {
    let late = |_| CallError::new(ErrorKind::Timeout, format_args!("no answer in {timeout:?}"));
    tokio::time::timeout(timeout, call).await.map_err(late)?
}

async fn read_rest<B>(
    headers: &HeaderMap,
    body: B,
    limits: ReplyLimits,
) -> Result<(Bytes, HeaderMap), CallError>
where
    B: http_body::Body<Data = Bytes>,
    B::Error: Error + Send + Sync + 'static,
{
    if !limits.fit(headers) {
        return Err(CallError::too_large("the reply's headers are", limits.header_bytes));
    }
    match Limited::new(body, limits.body_bytes).collect().await {
        Ok(collected) => {
            let trailers = collected.trailers().cloned().unwrap_or_default();
            Ok((collected.to_bytes(), trailers))
        }
        Err(error) if error.is::<LengthLimitError>() => {
            Err(CallError::too_large("the reply is", limits.body_bytes))
        }
        Err(error) => Err(CallError::new(ErrorKind::Network, root_cause(&*error))),
    }
}

fn classify(error: &reqwest::Error) -> CallError {
    let kind = if causes(error).any(|cause| cause.is::<rustls::Error>()) {
        ErrorKind::Tls
    } else if error.is_timeout() {
        ErrorKind::Timeout
    } else if error.is_connect() {
        ErrorKind::Connect
    } else if causes(error).any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse)) {
        ErrorKind::BadReply
    } else {
        ErrorKind::Network
    };
    CallError::new(kind, root_cause(error))
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    // An I/O error's `source` skips the error that it wraps.
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<std::io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => error.source(),
    })
}

/// The innermost cause. reqwest's own message is left out because it holds the URL, which may be secret.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let cause = causes(error).filter(|cause| !cause.is::<reqwest::Error>()).last();
    cause.map_or_else(|| "the call failed".to_owned(), ToString::to_string)
}
