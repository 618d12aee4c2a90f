//! Opaque tokens, checked at their issuer's introspection endpoint (RFC 7662).

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytestring::ByteString;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;
use tokio::time::Instant;

use super::access_token::AccessTokens;
use super::cache::CredentialCache;
use super::dpop::DpopMode;
use super::jwt::{Token, TokenError, claims, purpose};
use super::oauth::basic;
use super::source::SourceSettings;
use super::{Authenticator, Challenge, CredentialSet, Identity, Rejection};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, List, Period, Size};
use crate::outbound::{
    Call, CallError, CircuitBreaker, Coalescer, Endpoint, StoreUrl, TlsSettings, Transport, TransportSettings,
};
use crate::request::{Principal, Request};

const INACTIVE_TTL: Duration = Duration::from_secs(5);
/// A fresh token from an issuer whose clock is ahead must not be refused.
const NOT_BEFORE_SKEW: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct IntrospectionSettings {
    url: String,
    client_id: Option<String>,
    client_secret_file: Option<PathBuf>,
    /// In place of a client id and secret.
    bearer_token_file: Option<PathBuf>,
    /// The token's `aud` must name one of these.
    #[serde(default)]
    audience: List<String>,
    /// Accept any access token of this issuer, in place of `audience`.
    #[serde(default)]
    any_audience: bool,
    /// If set, the token's `iss` must be one of these.
    #[serde(default)]
    issuer: List<String>,
    /// The form of this issuer's access tokens. A token of another form is refused without a call.
    token_format: Option<TokenFormat>,
    /// How long an active token is believed without asking again. Default 30s, at most 1h; 0s for never.
    cache_ttl: Option<Period>,
    cache_max_bytes: Option<Size>,
    /// Default 1s, at most 30s.
    timeout: Option<Period>,
    max_in_flight: Option<NonZeroU32>,
    from: Option<SourceSettings>,
    /// Default 16KiB, at most 128KiB.
    max_token_bytes: Option<Size>,
    /// Accept tokens that are bound to a key, with their proofs (RFC 9449).
    dpop: Option<DpopMode>,
    /// A Redis or Valkey URL. With it, a proof passes once among all replicas.
    dpop_store: Option<StoreUrl>,
    #[serde(default)]
    tls: TlsSettings,
    #[serde(default)]
    insecure_http: bool,
    proxy: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "snake_case")]
enum TokenFormat {
    /// Signed JWTs. It stops the opaque refresh tokens of an issuer whose replies do not tell the two apart.
    Jwt,
}

/// The caller, or why the token does not count.
type IntrospectionResult = Result<Arc<Principal>, TokenError>;

pub struct Introspection {
    tokens: AccessTokens,
    endpoint: Arc<Introspector>,
    flights: Coalescer<Result<IntrospectionResult, CallError>>,
}

struct Introspector {
    name: ByteString,
    settings: IntrospectionSettings,
    url: url::Url,
    transport: Transport,
    client_authorization: Option<SecretString>,
    timeout: Duration,
    ttl: Duration,
    breaker: Arc<CircuitBreaker>,
    cache: Arc<CredentialCache<(IntrospectionResult, Instant)>>,
}

impl Introspection {
    pub fn compile(name: &str, settings: &IntrospectionSettings, cx: &ConfigContext) -> Option<Self> {
        if settings.audience.is_empty() != settings.any_audience {
            cx.error(
                "exactly one of `audience` and `any_audience` is needed",
                "set `audience` to this API's name",
            );
        }
        let ttl = settings.cache_ttl.map_or(Duration::from_secs(30), |ttl| ttl.0);
        cx.period("cache_ttl", settings.cache_ttl.filter(|_| !ttl.is_zero()), Duration::from_secs(3600));
        let client_authorization = match (&settings.client_id, &settings.client_secret_file) {
            (Some(id), Some(path)) => {
                cx.key("client_secret_file").secret(path).map(|secret| Some(basic(id, &secret)))
            }
            (None, None) => Some(None),
            _ => {
                cx.fail("a client needs an id and a secret", "set both `client_id` and `client_secret_file`")
            }
        };
        if settings.client_id.is_some() && settings.bearer_token_file.is_some() {
            cx.key("bearer_token_file").error("both a client and a bearer token are set", "keep one");
        }
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            bearer_token_file: settings.bearer_token_file.clone(),
            proxy: settings.proxy.clone(),
            external: true,
            ..TransportSettings::default()
        };
        let endpoint = Endpoint::parse(&settings.url, settings.insecure_http, &cx.key("url"))?;
        let made_from = Fingerprint::of(settings);
        let introspector = Introspector {
            name: name.into(),
            settings: settings.clone(),
            timeout: cx
                .period("timeout", settings.timeout, Duration::from_secs(30))
                .unwrap_or(Duration::from_secs(1)),
            ttl,
            breaker: CircuitBreaker::compile(name, made_from.clone(), None, settings.max_in_flight, cx),
            cache: CredentialCache::compile(
                name,
                made_from,
                settings.cache_max_bytes,
                ttl.max(INACTIVE_TTL),
                cx,
            ),
            transport: Transport::compile(&endpoint, &transport, cx)?,
            client_authorization: client_authorization?,
            url: endpoint.url,
        };
        let tokens = AccessTokens::compile(
            settings.from.as_ref(),
            settings.max_token_bytes,
            settings.dpop,
            &settings.dpop_store,
            cx,
        )?;
        Some(Self { tokens, endpoint: Arc::new(introspector), flights: Coalescer::default() })
    }
}

#[async_trait]
impl Authenticator for Introspection {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let presented = self.tokens.source.find(request)?;
        let token = &presented.token;
        if token.is_empty() {
            return Err(Rejection::invalid("the token is empty"));
        }
        let digest = Digest::of(token.as_bytes());
        let result = match self.endpoint.cache.get(&digest, |(_, until)| Instant::now() < *until) {
            Some((result, _)) => result,
            None => {
                self.endpoint.check_form(token)?;
                let (endpoint, token) = (self.endpoint.clone(), token.clone());
                let (flight, _) =
                    self.flights.join(digest, || async move { endpoint.introspect(&token, digest).await });
                let found =
                    tokio::time::timeout_at(request.wait_until(2 * self.endpoint.timeout), flight).await;
                let found = found.map_err(|_| {
                    Rejection::unavailable("introspection gave no answer before the gateway's deadline")
                })?;
                found.map_err(|failure| {
                    Rejection::unavailable(format_args!("introspection failed: {failure}"))
                })?
            }
        };
        // A token that this issuer does not vouch for may be another's, whose outage must show as one.
        let principal = result.map_err(TokenError::foreign)?;
        claims::check_times(&principal.claims, NOT_BEFORE_SKEW).map_err(TokenError::invalid)?;
        if principal.time_left() == Some(Duration::ZERO) {
            return Err(Rejection::expired("the token has expired"));
        }
        self.tokens.identity(principal, presented, request)
    }

    fn credential_sets(&self) -> Vec<CredentialSet> {
        let settings = &self.endpoint.settings;
        vec![CredentialSet::Bearer {
            issuers: settings.issuer.to_vec(),
            audiences: settings.audience.to_vec(),
        }]
    }

    fn query_parameter(&self) -> Option<&str> {
        self.tokens.source.query()
    }

    fn challenge(&self) -> Option<Challenge> {
        self.tokens.challenge()
    }

    fn dpop(&self) -> Option<DpopMode> {
        self.tokens.dpop_mode()
    }

    fn has_access_token(&self) -> bool {
        true
    }

    fn issuers(&self) -> &[String] {
        &self.endpoint.settings.issuer
    }
}

impl Introspector {
    /// What the token shows by itself. It is not verified here, so this can only refuse.
    fn check_form(&self, token: &str) -> Result<(), Rejection> {
        if let Some(token) = Token::parse(token) {
            return purpose::check_credential(&token).map_err(TokenError::invalid);
        }
        if self.settings.token_format == Some(TokenFormat::Jwt) {
            return Err(TokenError::NotInFormat.foreign());
        }
        Ok(())
    }

    async fn introspect(&self, token: &str, digest: Digest) -> Result<IntrospectionResult, CallError> {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("token", token), ("token_type_hint", "access_token")])
            .finish();
        let mut call = Call::post(self.url.clone(), "application/x-www-form-urlencoded", form);
        call.header("accept", "application/json")?;
        if let Some(value) = &self.client_authorization {
            call.header("authorization", value.expose_secret())?;
        }

        let mut permit = self.breaker.enter()?;
        let response = self.transport.follow_within(self.timeout, call).await;
        let reply = response.and_then(|response| Ok((response.json()?, response.body.len())));
        permit.record(reply.as_ref().err());
        let (reply, bytes) = reply?;

        let result = self.read_reply(reply, token);
        let ttl = if result.is_ok() { self.ttl } else { INACTIVE_TTL.min(self.ttl) };
        self.cache.insert(digest, (result.clone(), Instant::now() + ttl), bytes);
        Ok(result)
    }

    fn read_reply(&self, reply: Value, token: &str) -> IntrospectionResult {
        let settings = &self.settings;
        let mut claims = match reply {
            Value::Object(claims) if claims.get("active") == Some(&Value::Bool(true)) => claims,
            _ => return Err(TokenError::Inactive),
        };
        // A reply may leave out the binding that the token itself shows.
        if claims.get("cnf").is_none_or(Value::is_null) {
            // Some providers, such as Keycloak, overlook dots after the signature.
            let compact = token.match_indices('.').nth(2).map_or(token, |(dot, _)| &token[..dot]);
            let own = Token::parse(compact).and_then(|mut token| token.claims.remove_entry("cnf"));
            claims.extend(own.filter(|(_, confirmation)| confirmation.get("jkt").is_some()));
        }
        let is_bound = claims.get("cnf").is_some_and(|confirmation| confirmation.get("jkt").is_some());
        // Providers answer for refresh tokens too. Some call them bearer tokens, and differ only in `token_use`.
        let says_access = |member| {
            let kind = claims.get(member).filter(|kind| !kind.is_null())?.as_str().unwrap_or_default();
            let is = |known: &str| kind.eq_ignore_ascii_case(known);
            Some(is("bearer") || is("access_token") || is("access") || (is_bound && is("dpop")))
        };
        if !says_access("token_type").unwrap_or(!settings.any_audience)
            || says_access("token_use") == Some(false)
        {
            return Err(TokenError::NotAnAccessToken);
        }
        purpose::check_no_events(&claims)?;
        if !settings.issuer.is_empty() {
            claims::check_issuer(&claims, &settings.issuer)?;
        }
        if !settings.any_audience {
            claims::check_audience(&claims, "aud", &settings.audience)?;
        }
        let subject = claims::subject(&claims, "sub").or_else(|_| claims::subject(&claims, "client_id"))?;
        let expires = claims::time(&claims, "exp")?;
        Ok(Arc::new(Principal::new(self.name.clone(), subject, claims, expires)))
    }
}
