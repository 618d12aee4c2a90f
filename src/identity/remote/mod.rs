//! Who the caller is, by the reply of a service that is shown the credential.

mod reply;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;

use super::jwt::{Token, TokenError, purpose};
use super::service::{CredentialService, ServiceSettings};
use super::source::{Presented, Source, SourceSettings};
use super::{Authenticator, CredentialLocation, CredentialSet, Identity, Rejection};
use crate::decision::{Code, Denial};
use crate::digest::Digester;
use crate::load::{ConfigContext, Fingerprint, Period, Size};
use crate::outbound::{Call, Endpoint, TlsSettings, Transport, TransportSettings};
use crate::request::Request;
use reply::{Caller, ReplyReader};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemoteSettings {
    /// It gets a GET that carries the credential, and nothing else of the request.
    url: String,
    /// Where the credential is sent. Default: the `authorization` header.
    from: Option<SourceSettings>,
    /// CEL over `response`. Without a value, the credential is refused.
    subject: String,
    /// CEL over `response`, by the claim's name.
    #[serde(default)]
    claims: IndexMap<String, String>,
    /// CEL over `response`: a list, or a space-separated string.
    scopes: Option<String>,
    /// CEL over `response`: when the credential ends, as an RFC 3339 time or in Unix seconds.
    expires: Option<String>,
    /// Statuses that refuse the credential, beside 401 and 403.
    #[serde(default)]
    refuse_on: Vec<u16>,
    /// How long a reply is believed without asking again. Default 30s, at most 1h; 0s for never.
    cache_ttl: Option<Period>,
    cache_max_bytes: Option<Size>,
    /// Default 1s, at most 30s.
    timeout: Option<Period>,
    max_in_flight: Option<NonZeroU32>,
    /// Default 16KiB, at most 128KiB.
    max_token_bytes: Option<Size>,
    #[serde(default)]
    tls: TlsSettings,
    #[serde(default)]
    insecure_http: bool,
    proxy: Option<String>,
}

pub struct Remote {
    source: Source,
    url: url::Url,
    transport: Transport,
    reader: Arc<ReplyReader>,
    service: CredentialService<Arc<Caller>, Denial>,
}

impl Remote {
    pub fn compile(name: &str, settings: &RemoteSettings, cx: &ConfigContext) -> Option<Self> {
        let mut source = Source::compile(settings.from.as_ref(), "authorization", cx);
        source.limit_bytes(settings.max_token_bytes, cx);
        source.takes_cookie_parts = true;
        let reader = ReplyReader::compile(name, settings, source.cookie(), cx);
        let RemoteSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight, .. } = *settings;
        let service = CredentialService::compile(
            name,
            "the call to the service",
            ServiceSettings { cache_ttl, cache_max_bytes, timeout, max_in_flight },
            // The reader names the data that its rules read.
            Fingerprint::of(&(settings, &reader)),
            cx,
        );
        let endpoint = Endpoint::parse(&settings.url, settings.insecure_http, &cx.key("url"))?;
        if !endpoint.url.username().is_empty() || endpoint.url.password().is_some() {
            return cx.key("url").fail(
                "the service could take every caller for the user in this URL",
                "remove the user and the password; `tls` can give Doorward a client certificate",
            );
        }
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            proxy: settings.proxy.clone(),
            external: true,
            ..TransportSettings::default()
        };
        let transport = Transport::compile(&endpoint, &transport, cx)?;
        Some(Self { source, url: endpoint.url, transport, reader: Arc::new(reader?), service })
    }

    async fn ask(
        &self,
        presented: &Presented,
        request: &Request,
    ) -> Result<Result<Arc<Caller>, Denial>, Rejection> {
        let (header, value) = match presented.places.first() {
            Some(CredentialLocation::Header(name)) => (&**name, self.source.header_value(&presented.token)),
            Some(CredentialLocation::Cookie(_)) => ("cookie", presented.token.clone()),
            _ => ("authorization", format!("Bearer {}", presented.token).into()),
        };
        let key = Digester::new().field(header).field(&value).finish();
        if let Some(answer) = self.service.cached(&key) {
            return Ok(answer);
        }
        check_form(presented)?;
        let mut call = Call::get(self.url.clone());
        call.header("accept", "application/json")
            .and_then(|()| call.header(header, &value))
            .map_err(|_| Rejection::invalid("the credential has a control character"))?;
        let (transport, reader, timeout) =
            (self.transport.clone(), self.reader.clone(), self.service.timeout);
        // A redirect is not followed: it leads to a sign-in page, whose 200 says nothing of the caller.
        let call = async move { reader.read(transport.send_within(timeout, call).await?) };
        Box::pin(self.service.ask(key, request, call)).await
    }
}

#[async_trait]
impl Authenticator for Remote {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let presented = self.source.find(request)?;
        let caller = self.ask(&presented, request).await?.map_err(|denial| match denial.code {
            // What this service does not know may be another's, whose outage must show as one.
            Code::InvalidCredentials => Rejection::Foreign(denial),
            _ => Rejection::Denied(denial),
        })?;
        if caller.principal.time_left() == Some(Duration::ZERO) {
            return Err(Rejection::expired("the credential has expired"));
        }
        let identity = Identity::new(caller.principal.clone(), presented.places);
        Ok(Identity { client_headers: caller.renewal.clone(), ..identity })
    }

    /// Two URLs may be one service, and a bearer token that it knows may be any issuer's.
    fn credential_sets(&self) -> Vec<CredentialSet> {
        let mut sets = vec![CredentialSet::Named("remote".into())];
        if self.source.takes_tokens() {
            sets.push(CredentialSet::Bearer { issuers: Vec::new(), audiences: Vec::new() });
        }
        sets
    }

    fn source(&self) -> Option<&Source> {
        Some(&self.source)
    }
}

/// A service may find a token anywhere in what it is sent: after a scheme, in quotes, or across a cookie's parts.
fn check_form(presented: &Presented) -> Result<(), Rejection> {
    if presented.token.is_empty() {
        return Err(Rejection::invalid("the token is empty"));
    }
    let mut parts = Vec::new();
    if let Some(CredentialLocation::Cookie(_)) = presented.places.first() {
        parts.extend(presented.token.split("; ").filter_map(|pair| pair.split_once('=')));
        parts.sort_by_key(|(name, _)| (name.len(), *name));
    }
    let joined: String = parts.into_iter().map(|(_, value)| value).collect();
    let is_gap = |letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter);
    [&*presented.token, &joined].into_iter().try_for_each(|text| {
        percent_decode_str(text).decode_utf8_lossy().split(is_gap).try_for_each(check_token)
    })
}

/// What a token shows by itself. The service sees no proof of a key, so a bound token is never sent.
fn check_token(token: &str) -> Result<(), Rejection> {
    let Some(token) = Token::parse_leniently(token) else { return Ok(()) };
    if token.claims.get("cnf").is_some_and(|confirmation| !confirmation.is_null()) {
        return Err(Rejection::invalid("the token is bound to a key (`cnf`), which `remote` cannot verify"));
    }
    purpose::check_credential(&token).map_err(TokenError::invalid)
}
