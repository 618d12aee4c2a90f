//! Token exchange (RFC 8693): trades the caller's token for one that is meant for the upstream.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;
use url::Url;

use super::cache::CredentialCache;
use super::oauth::{ClientAuth, ClientSettings, TokenReply};
use crate::decision::{Code, Denial};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, List, Period};
use crate::outbound::{
    CallError, CircuitBreaker, Coalescer, Endpoint, ErrorKind, TlsSettings, Transport, TransportSettings,
};
use crate::request::Request;

const GRANT_TYPE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
/// A token is replaced this long before its end, or halfway if that is later, so that the upstream can use it.
const MARGIN: Duration = Duration::from_secs(30);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_REUSE: Duration = Duration::from_secs(3600);
const REFUSAL_TTL: Duration = Duration::from_secs(5);
/// Errors that are about our own settings, whoever the caller is.
const OUR_FAULTS: [&str; 4] =
    ["invalid_client", "unauthorized_client", "unsupported_grant_type", "invalid_target"];

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenExchangeSettings {
    /// The token endpoint.
    url: String,
    client_id: String,
    client_secret_file: Option<PathBuf>,
    /// A private key in PEM, in place of the secret (`private_key_jwt`).
    client_key_file: Option<PathBuf>,
    /// The `kid` under which the provider knows that key.
    client_key_id: Option<String>,
    /// The `aud` of what that key signs. Default: the token endpoint's URL.
    client_assertion_audience: Option<String>,
    /// The upstream's name at the provider.
    audience: Option<String>,
    /// The upstream's URL, beside `audience` or in its place.
    resource: Option<String>,
    /// Asked for in the new token.
    #[serde(default)]
    scopes: List<String>,
    /// Default 2s, at most 30s.
    timeout: Option<Period>,
    #[serde(default)]
    tls: TlsSettings,
    proxy: Option<String>,
    #[serde(default)]
    insecure_http: bool,
}

/// The value for `authorization`, or the error code with which the provider refused.
type Exchanged = Result<ByteString, String>;

pub struct TokenExchange {
    /// The audience, or else the resource.
    pub target: String,
    url: Url,
    client: ClientAuth,
    parameters: Vec<(&'static str, String)>,
    transport: Transport,
    timeout: Duration,
    breaker: Arc<CircuitBreaker>,
    cache: Arc<CredentialCache<(Exchanged, Instant)>>,
    flights: Arc<Coalescer<Result<Exchanged, CallError>>>,
}

impl TokenExchange {
    pub fn compile(settings: &TokenExchangeSettings, cx: &ConfigContext) -> Option<Arc<Self>> {
        let client = ClientSettings {
            id: &settings.client_id,
            secret_file: &settings.client_secret_file,
            key_file: &settings.client_key_file,
            key_id: &settings.client_key_id,
            assertion_audience: &settings.client_assertion_audience,
        };
        let client = ClientAuth::compile(client, cx);
        let timeout = cx.period("timeout", settings.timeout, Duration::from_secs(30));
        let endpoint = Endpoint::parse(&settings.url, settings.insecure_http, &cx.key("url"));
        let target =
            settings.audience.as_ref().or(settings.resource.as_ref()).filter(|name| !name.is_empty());
        let target = cx.check(target.ok_or("the new token is for nobody"), "set `audience` or `resource`")?;
        let endpoint = endpoint?;
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            proxy: settings.proxy.clone(),
            external: true,
            ..TransportSettings::default()
        };
        let parameters = [
            ("audience", settings.audience.clone()),
            ("resource", settings.resource.clone()),
            ("scope", (!settings.scopes.is_empty()).then(|| settings.scopes.join(" "))),
        ];
        let (name, made_from) = (cx.qualify(&format!("token_exchange:{target}")), Fingerprint::of(settings));
        Some(Arc::new(Self {
            target: target.clone(),
            parameters: parameters.into_iter().filter_map(|(name, value)| Some((name, value?))).collect(),
            transport: Transport::compile(&endpoint, &transport, cx)?,
            url: endpoint.url,
            client: client?,
            timeout: timeout.unwrap_or(Duration::from_secs(2)),
            breaker: CircuitBreaker::compile(&name, made_from.clone(), None, None, cx),
            cache: CredentialCache::compile(&name, made_from.clone(), None, MAX_REUSE, cx),
            flights: cx.reuse(made_from, Coalescer::default),
        }))
    }

    /// The upstream's `authorization`, for a `token` that an authenticator has just accepted.
    pub async fn authorization(
        self: &Arc<Self>,
        token: &ByteString,
        request: &Request,
    ) -> Result<ByteString, Denial> {
        let digest = Digest::of(token.as_bytes());
        let exchanged = match self.cache.get(&digest, |(_, until)| Instant::now() < *until) {
            Some((exchanged, _)) => exchanged,
            None => {
                let (this, token) = (self.clone(), token.clone());
                let (flight, _) =
                    self.flights.join(digest, || async move { this.exchange(&token, digest).await });
                let late = |_| CallError::new(ErrorKind::Timeout, "no answer before the gateway's deadline");
                let ended = tokio::time::timeout_at(request.wait_until(2 * self.timeout), flight).await;
                ended.map_err(late).flatten().map_err(|failure| {
                    Denial::new(Code::KeysUnavailable, format_args!("the token exchange failed: {failure}"))
                })?
            }
        };
        exchanged.map_err(|error| {
            // Not 401: a new token would fare no better, and a browser would sign in round and round.
            let code = if OUR_FAULTS.contains(&&*error) { Code::KeysUnavailable } else { Code::PolicyDenied };
            Denial::new(
                code,
                format_args!("the token was not exchanged for {}: the provider said {error}", self.target),
            )
        })
    }

    async fn exchange(&self, token: &str, digest: Digest) -> Result<Exchanged, CallError> {
        let mut form = vec![
            ("grant_type", GRANT_TYPE),
            ("subject_token", token),
            ("subject_token_type", ACCESS_TOKEN),
            ("requested_token_type", ACCESS_TOKEN),
        ];
        form.extend(self.parameters.iter().map(|(name, value)| (*name, value.as_str())));
        let mut permit = self.breaker.enter()?;
        let (call, asked) = (self.client.post(&self.url, &self.url, false, &form)?, Instant::now());
        let reply = self.transport.follow_within(self.timeout, call).await.and_then(TokenReply::read);
        permit.record(reply.as_ref().err());
        let (exchanged, ttl) = match reply? {
            TokenReply::Refused(error) => (Err(error), REFUSAL_TTL),
            TokenReply::Issued(tokens) if !tokens.is_bearer || tokens.access_token == token => {
                return Err(CallError::new(ErrorKind::BadReply, "the reply has no new bearer token"));
            }
            TokenReply::Issued(tokens) => {
                let lifetime = tokens.expires_in.map_or(DEFAULT_LIFETIME, Duration::from_secs);
                let value = ByteString::from(format!("Bearer {}", tokens.access_token));
                (Ok(value), (lifetime - MARGIN.min(lifetime / 2)).min(MAX_REUSE))
            }
        };
        let bytes = exchanged.as_ref().map_or(0, |value| value.len());
        self.cache.insert_text(digest, (exchanged.clone(), asked + ttl), bytes);
        Ok(exchanged)
    }
}
