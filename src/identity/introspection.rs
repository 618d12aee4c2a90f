//! Opaque tokens, checked at their issuer's introspection endpoint (RFC 7662).

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytestring::ByteString;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::Value;

use super::access_token::AccessTokens;
use super::dpop::DpopMode;
use super::jwt::expected::{self, Expected};
use super::jwt::{Token, TokenError, claims, purpose};
use super::oauth::basic;
use super::service::{CredentialService, ServiceSettings};
use super::source::{Source, SourceSettings};
use super::{Authenticator, Challenge, CredentialSet, Identity, Rejection};
use crate::digest::Digest;
use crate::load::{ConfigContext, Fingerprint, List, Period, Size};
use crate::outbound::{Call, CallError, Endpoint, StoreUrl, TlsSettings, Transport, TransportSettings};
use crate::request::{Principal, Request};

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
    service: CredentialService<Arc<Principal>, TokenError>,
}

struct Introspector {
    name: ByteString,
    settings: IntrospectionSettings,
    url: url::Url,
    transport: Transport,
    client_authorization: Option<SecretString>,
}

impl Introspection {
    pub fn compile(name: &str, settings: &IntrospectionSettings, cx: &ConfigContext) -> Option<Self> {
        expected::check_settings(&settings.issuer, &settings.audience, settings.any_audience, cx);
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
        let IntrospectionSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight, .. } = *settings;
        let service = CredentialService::compile(
            name,
            "introspection",
            ServiceSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight },
            Fingerprint::of(settings),
            cx,
        );
        let introspector = Introspector {
            name: name.into(),
            settings: settings.clone(),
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
        Some(Self { tokens, endpoint: Arc::new(introspector), service })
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
        let result = match self.service.cached(&digest) {
            Some(result) => result,
            None => {
                self.endpoint.check_form(token)?;
                let (endpoint, token, timeout) = (self.endpoint.clone(), token.clone(), self.service.timeout);
                let call = async move { endpoint.introspect(&token, timeout).await };
                Box::pin(self.service.ask(digest, request, call)).await?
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

    fn source(&self) -> Option<&Source> {
        Some(&self.tokens.source)
    }

    fn check_assumed(&self, claims: &claims::Claims, now: SystemTime) -> Result<(), TokenError> {
        let IntrospectionSettings { issuer, audience, .. } = &self.endpoint.settings;
        let expected =
            Expected { issuers: issuer, audience_claim: "aud", audiences: audience, skew: NOT_BEFORE_SKEW };
        expected.check_given(claims, now)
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

    async fn introspect(
        &self,
        token: &str,
        timeout: Duration,
    ) -> Result<(IntrospectionResult, usize), CallError> {
        let form = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("token", token), ("token_type_hint", "access_token")])
            .finish();
        let mut call = Call::post(self.url.clone(), "application/x-www-form-urlencoded", form);
        call.header("accept", "application/json")?;
        if let Some(value) = &self.client_authorization {
            call.header("authorization", value.expose_secret())?;
        }

        let response = self.transport.follow_within(timeout, call).await?;
        Ok((self.read_reply(response.json()?, token), response.body.len()))
    }

    fn read_reply(&self, reply: Value, token: &str) -> IntrospectionResult {
        let settings = &self.settings;
        let mut claims = match reply {
            Value::Object(claims) if claims.get("active") == Some(&Value::Bool(true)) => claims,
            _ => return Err(TokenError::Inactive),
        };
        // A reply may leave out the binding that the token itself shows.
        if claims.get("cnf").is_none_or(Value::is_null) {
            let own = Token::parse_leniently(token).and_then(|mut token| token.claims.remove_entry("cnf"));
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
