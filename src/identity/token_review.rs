//! Service account tokens, checked by a Kubernetes API server, which knows whether their pod still exists.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::jwt::{Token, claims};
use super::service::{CredentialService, ServiceSettings};
use super::source::{Source, SourceSettings};
use super::{Authenticator, CredentialSet, Identity, Rejection};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, List, Period, Size};
use crate::outbound::{ApiServer, CallError, ErrorKind, TlsSettings, TransportSettings};
use crate::request::{Principal, Request};

const PATH: &str = "apis/authentication.k8s.io/v1/tokenreviews";
/// The API server remembers an answer for as long again.
const DEFAULT_TTL: Duration = Duration::from_secs(10);
const MAX_REASON_BYTES: usize = 200;
/// Parts of the audiences that clusters give their API servers.
const API_AUDIENCES: [&str; 3] = ["kubernetes.default.svc", "container.googleapis.com/", ".azmk8s.io"];

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenReviewSettings {
    /// The token must be for one of these, as a projected volume's `audience` makes it.
    audience: List<String>,
    /// Another API server's address. By default Doorward asks its own cluster, as its own service account.
    url: Option<String>,
    /// With `url`: a token that may create TokenReviews there.
    bearer_token_file: Option<PathBuf>,
    /// How long a token is believed without asking again. Default 10s, at most 1h; 0s for never.
    cache_ttl: Option<Period>,
    cache_max_bytes: Option<Size>,
    /// Default 1s, at most 30s.
    timeout: Option<Period>,
    max_in_flight: Option<NonZeroU32>,
    from: Option<SourceSettings>,
    /// Default 16KiB, at most 128KiB.
    max_token_bytes: Option<Size>,
    #[serde(default)]
    tls: TlsSettings,
    #[serde(default)]
    insecure_http: bool,
    proxy: Option<String>,
}

pub struct TokenReview {
    source: Source,
    reviewer: Arc<Reviewer>,
    service: CredentialService<Arc<Principal>, String>,
}

struct Reviewer {
    name: ByteString,
    audiences: Vec<String>,
    server: ApiServer,
}

impl TokenReview {
    pub fn compile(name: &str, settings: &TokenReviewSettings, cx: &ConfigContext) -> Option<Self> {
        check_audiences(settings, &cx.key("audience"));
        let mut source = Source::compile(settings.from.as_ref(), "authorization", cx);
        source.limit_bytes(settings.max_token_bytes, cx);
        let TokenReviewSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight, .. } = *settings;
        let cache_ttl = cache_ttl.or(Some(Period(DEFAULT_TTL)));
        let service = CredentialService::compile(
            name,
            "the TokenReview",
            ServiceSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight },
            Fingerprint::of(settings),
            cx,
        );
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            bearer_token_file: settings.bearer_token_file.clone(),
            proxy: settings.proxy.clone(),
            ..TransportSettings::default()
        };
        let server = ApiServer::compile(settings.url.as_deref(), settings.insecure_http, &transport, cx)?;
        let reviewer = Reviewer { name: name.into(), audiences: settings.audience.to_vec(), server };
        Some(Self { source, reviewer: Arc::new(reviewer), service })
    }
}

fn check_audiences(settings: &TokenReviewSettings, cx: &ConfigContext) {
    if settings.audience.is_empty() || settings.audience.iter().any(|audience| audience.trim().is_empty()) {
        cx.error("without an audience, the API server would accept its own tokens", "name this service");
    }
    for (index, audience) in settings.audience.iter().enumerate() {
        if API_AUDIENCES.iter().any(|part| audience.contains(part))
            || matches!(audience.as_str(), "api" | "k3s" | "rke2")
            || settings.url.as_ref() == Some(audience)
        {
            cx.index(index).warn(
                "this is an API server's own audience: every pod has such a token, and whoever is sent one can use it on the cluster",
                "name this service, and give callers a projected token with that audience",
            );
        }
    }
}

#[async_trait]
impl Authenticator for TokenReview {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let presented = self.source.find(request)?;
        if presented.token.is_empty() {
            return Err(Rejection::invalid("the token is empty"));
        }
        let digest = Digest::of(presented.token.as_bytes());
        let answer = match self.service.cached(&digest) {
            Some(answer) => answer,
            None => {
                let (reviewer, token) = (self.reviewer.clone(), presented.token.clone());
                let timeout = self.service.timeout;
                let call = async move { reviewer.review(&token, timeout).await };
                Box::pin(self.service.ask(digest, request, call)).await?
            }
        };
        // A token that the cluster does not know may be another issuer's, whose outage must show as one.
        let principal = answer.map_err(Rejection::foreign)?;
        if principal.time_left() == Some(Duration::ZERO) {
            return Err(Rejection::expired("the token has expired"));
        }
        let identity = Identity::new(principal, presented.places);
        Ok(Identity { access_token: Some(presented.token), ..identity })
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![CredentialSet::Bearer { issuers: Vec::new(), audiences: self.reviewer.audiences.clone() }]
    }

    fn source(&self) -> Option<&Source> {
        Some(&self.source)
    }

    fn has_access_token(&self) -> bool {
        true
    }
}

impl Reviewer {
    async fn review(
        &self,
        token: &str,
        timeout: Duration,
    ) -> Result<(Result<Arc<Principal>, String>, usize), CallError> {
        let review = json!({
            "apiVersion": "authentication.k8s.io/v1",
            "kind": "TokenReview",
            "spec": {"token": token, "audiences": self.audiences},
        });
        let call = ApiServer::create(self.server.endpoint.url.clone(), PATH, review.to_string());
        let response = self.server.transport.send_within(timeout, call).await?;
        let status = ApiServer::status_in(&response)?;
        if status["authenticated"] != true {
            let why = status["error"].as_str().unwrap_or("it is not known").replace(token, "…");
            let why = &why[..why.floor_char_boundary(MAX_REASON_BYTES)];
            return Ok((Err(format!("the API server refused the token: {why}")), 0));
        }
        // An authenticator that knows no audiences leaves them out, and its tokens are the API server's own.
        let audiences = status["audiences"].as_array().into_iter().flatten();
        if !audiences.filter_map(Value::as_str).any(|given| self.audiences.iter().any(|ours| ours == given)) {
            return Ok((Err("the token is not for this audience".into()), 0));
        }
        let principal = self.principal(&status, token);
        let principal =
            principal.ok_or_else(|| CallError::new(ErrorKind::BadReply, "the reply names no user"))?;
        Ok((Ok(Arc::new(principal)), status.to_string().len()))
    }

    fn principal(&self, status: &Value, token: &str) -> Option<Principal> {
        let user = &status["user"];
        let username = user["username"].as_str()?;
        let mut all = Map::new();
        // The server has verified the token, and revocation and the cache go by these.
        if let Some(mut token) = Token::parse(token) {
            all.extend(["exp", "iat", "jti"].into_iter().filter_map(|name| token.claims.remove_entry(name)));
        }
        all.insert("aud".into(), status["audiences"].clone());
        all.insert("groups".into(), user.get("groups").cloned().unwrap_or_else(|| json!([])));
        all.extend(
            ["uid", "extra"].into_iter().filter_map(|name| Some((name.into(), user.get(name)?.clone()))),
        );
        let account = username.strip_prefix("system:serviceaccount:").and_then(|rest| rest.split_once(':'));
        if let Some((namespace, name)) = account {
            all.extend([("namespace".into(), namespace.into()), ("service_account".into(), name.into())]);
        }
        let expires = claims::time(&all, "exp").ok().flatten();
        let principal = Principal::listed(&self.name, username, all, expires).ok()?;
        Some(principal.vouched_for_by(self.server.cluster.clone()))
    }
}
