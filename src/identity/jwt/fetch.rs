//! Fetches an issuer's keys, by way of its OpenID or OAuth metadata where no JWKS URL is given.

use std::time::Duration;

use serde_json::Value;
use url::Url;

use super::JwtSettings;
use super::key::{Key, read_set};
use crate::load::ConfigContext;
use crate::outbound::{Call, CallError, Endpoint, Transport, TransportSettings, is_loopback};

const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const WELL_KNOWN: &str = "/.well-known/openid-configuration";
const OAUTH_WELL_KNOWN: &str = "/.well-known/oauth-authorization-server";

/// The endpoints that a provider's configuration names.
pub struct Provider {
    pub authorization: Option<Url>,
    pub token: Option<Url>,
    pub userinfo: Option<Url>,
    pub revocation: Option<Url>,
    pub end_session: Option<Url>,
    /// It takes a client's secret only in the request body.
    pub secret_in_body: bool,
}

pub struct Fetcher {
    pub transport: Transport,
    url: Url,
    /// Where else the metadata may be, if it is not at `url`.
    other_urls: Vec<Url>,
    is_discovery: bool,
    /// What the configuration must call its issuer. Empty when its URL was given outright.
    expected_issuers: Vec<String>,
    insecure_http: bool,
}

pub struct Fetched {
    pub keys: Vec<Key>,
    pub skipped: Vec<String>,
    pub provider: Option<Provider>,
}

impl Fetcher {
    pub fn compile(settings: &JwtSettings, cx: &ConfigContext) -> Option<Self> {
        let (key, url) = match (&settings.jwks_url, &settings.discovery_url) {
            (Some(url), _) => ("jwks_url", url.clone()),
            (None, Some(url)) => ("discovery_url", url.clone()),
            (None, None) if settings.issuer.is_empty() => {
                return cx
                    .fail("without `issuer`, keys cannot be discovered", "set `jwks_url` or `jwks_file`");
            }
            (None, None) => {
                let Some(issuer) = settings.issuer.iter().find(|issuer| issuer.contains("://")) else {
                    let fix = "list its https:// form too, or set `discovery_url`, `jwks_url` or `jwks_file`";
                    return cx
                        .key("issuer")
                        .fail("no issuer is a URL, so its keys cannot be discovered", fix);
                };
                ("issuer", format!("{}{WELL_KNOWN}", issuer.trim_end_matches('/')))
            }
        };
        let endpoint = Endpoint::parse(&url, settings.insecure_http, &cx.key(key))?;
        let transport = TransportSettings {
            tls: settings.tls.clone(),
            bearer_token_file: settings.bearer_token_file.clone(),
            proxy: settings.proxy.clone(),
            external: true,
            ..TransportSettings::default()
        };
        Some(Self {
            transport: Transport::compile(&endpoint, &transport, cx)?,
            other_urls: if key == "issuer" { other_metadata_urls(&endpoint.url) } else { Vec::new() },
            url: endpoint.url,
            is_discovery: key != "jwks_url",
            expected_issuers: if key == "issuer" { settings.issuer.to_vec() } else { Vec::new() },
            insecure_http: settings.insecure_http,
        })
    }

    pub async fn fetch(&self) -> Result<Fetched, String> {
        let (url, provider) = if self.is_discovery {
            self.discover().await.map_err(|error| format!("discovery: {error}"))?
        } else {
            (self.url.clone(), None)
        };
        let set = self.get(url).await.map_err(|failure| failure.to_string()).and_then(|jwks| read_set(&jwks));
        let (keys, skipped) = set.map_err(|error| format!("JWKS: {error}"))?;
        Ok(Fetched { keys, skipped, provider })
    }

    async fn discover(&self) -> Result<(Url, Option<Provider>), String> {
        let document = self.metadata().await.map_err(|failure| failure.to_string())?;
        if !self.expected_issuers.is_empty() {
            let members = document.as_object().cloned().unwrap_or_default();
            let as_claims =
                members.get("issuer").map(|issuer| ("iss".to_owned(), issuer.clone())).into_iter().collect();
            super::claims::check_issuer(&as_claims, &self.expected_issuers)
                .map_err(|error| error.to_string())?;
        }
        let endpoint =
            |name: &str| Url::parse(document.get(name)?.as_str()?).ok().filter(|url| self.is_safe(url));
        let methods = document.get("token_endpoint_auth_methods_supported").and_then(Value::as_array);
        let provider = Provider {
            authorization: endpoint("authorization_endpoint"),
            token: endpoint("token_endpoint"),
            userinfo: endpoint("userinfo_endpoint"),
            revocation: endpoint("revocation_endpoint"),
            end_session: endpoint("end_session_endpoint"),
            secret_in_body: methods.is_some_and(|methods| !methods.contains(&"client_secret_basic".into())),
        };
        let unusable = "`jwks_uri` is missing or is not https; have the provider publish https addresses, \
                        or for a trial set `insecure_http: true`";
        Ok((endpoint("jwks_uri").ok_or(unusable)?, Some(provider)))
    }

    fn is_safe(&self, url: &Url) -> bool {
        let local = |url: &Url| url.host_str().is_some_and(is_loopback);
        url.scheme() == "https"
            || (url.scheme() == "http" && (self.insecure_http || (local(url) && local(&self.url))))
    }

    /// An outage ends the search, and the error is that of the usual place.
    async fn metadata(&self) -> Result<Value, CallError> {
        let first = match self.get(self.url.clone()).await {
            Err(failure) if !failure.kind.is_outage() => failure,
            found => return found,
        };
        for url in &self.other_urls {
            match self.get(url.clone()).await {
                Err(failure) if !failure.kind.is_outage() => {}
                found => return found,
            }
        }
        Err(first)
    }

    async fn get(&self, url: Url) -> Result<Value, CallError> {
        self.transport.follow_within(FETCH_TIMEOUT, Call::get(url)).await?.json()
    }
}

/// RFC 8414 puts the well-known part before the issuer's path. Many servers put it after.
fn other_metadata_urls(openid: &Url) -> Vec<Url> {
    let path = openid.path().strip_suffix(WELL_KNOWN).unwrap_or_default();
    let mut paths = vec![format!("{OAUTH_WELL_KNOWN}{path}")];
    if !path.is_empty() {
        paths.extend([format!("{path}{OAUTH_WELL_KNOWN}"), format!("{WELL_KNOWN}{path}")]);
    }
    let at = |path: &String| {
        let mut url = openid.clone();
        url.set_path(path);
        url
    };
    paths.iter().map(at).collect()
}
