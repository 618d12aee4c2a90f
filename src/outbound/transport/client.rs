//! Builds a connection pool from its settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use reqwest::{Client, Identity, Proxy};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use schemars::JsonSchema;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;

use super::{Endpoint, ReplyLimits, root_cause, trust};
use crate::load::{ConfigContext, Fingerprint, Reach};
use crate::outbound::confined::{Resolver, address_in};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const TLS_FIX: &str = "check that the certificate matches its key, and that CA certificates are installed or set in `tls.ca_file`";

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TlsSettings {
    /// PEM certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The same, written inline.
    pub ca: Option<String>,
    /// A client certificate, for mTLS.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    #[serde(skip)]
    pub inline_identity: Option<SecretString>,
    /// Only ToolHive's files can ask for this.
    #[serde(skip)]
    pub skip_verification: bool,
}

impl TlsSettings {
    pub fn is_set(&self) -> bool {
        self.ca_file.is_some() || self.ca.is_some() || self.cert_file.is_some() || self.key_file.is_some()
    }
}

/// The transport keys of one mechanism's settings.
#[derive(Clone, Debug, Default)]
pub struct TransportSettings {
    pub tls: TlsSettings,
    pub bearer_token_file: Option<PathBuf>,
    pub proxy: Option<String>,
    pub connect_timeout: Option<Duration>,
    /// Speak HTTP/2 at once. Without this, it is used where TLS negotiates it.
    pub http2: bool,
    /// The server is outside the cluster: `HTTPS_PROXY` applies, and it may name other HTTPS URLs.
    pub external: bool,
    pub limits: ReplyLimits,
}

pub fn build(
    endpoint: &Endpoint,
    settings: &TransportSettings,
    cx: &ConfigContext,
) -> Option<Arc<reqwest::Result<Client>>> {
    let tls_cx = cx.key("tls");
    let (roots, identity) = (roots(&settings.tls, &tls_cx), identity(&settings.tls, &tls_cx));
    let (roots, identity) = (roots?, identity?);
    let mut builder = Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("doorward/", env!("CARGO_PKG_VERSION")))
        .connect_timeout(settings.connect_timeout.unwrap_or(DEFAULT_CONNECT_TIMEOUT))
        .pool_idle_timeout(Duration::from_secs(30))
        .pool_max_idle_per_host(256)
        .tls_danger_accept_invalid_certs(settings.tls.skip_verification);
    if let Some(pem) = &identity {
        let parsed = Identity::from_pem(pem).map_err(|_| "the client certificate or key cannot be read");
        builder = builder.identity(tls_cx.check(parsed, "both must be PEM text, and the key unencrypted")?);
    }
    if let Some(pem) = &roots {
        let trusted = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().unwrap_or_default();
        if trusted.is_empty() {
            return tls_cx.fail("the CA bundle holds no certificate", "it must be PEM text");
        }
        if !settings.tls.skip_verification {
            let config = trust::client_config(trusted, identity.as_deref(), settings.http2)
                .map_err(|error| format!("cannot set up TLS: {error}"));
            builder = builder.tls_backend_preconfigured(tls_cx.check(config, TLS_FIX)?);
        }
    } else if endpoint.url.scheme() == "http" && !settings.external {
        builder = builder.tls_certs_only([]);
    } else if cx.namespace().is_some() && !settings.tls.skip_verification {
        let config = trust::system_config(identity.as_deref(), settings.http2)
            .map_err(|error| format!("cannot set up TLS: {error}"));
        builder = builder.tls_backend_preconfigured(tls_cx.check(config, TLS_FIX)?);
    }
    if let Some(namespace) = cx.namespace() {
        builder = builder.dns_resolver(Resolver(namespace.reach.clone()));
    }
    if let Some(proxy) = &settings.proxy {
        // reqwest takes any scheme, and goes around a proxy whose scheme it does not know.
        let is_http = proxy.split_once("://").is_none_or(|(scheme, _)| matches!(scheme, "http" | "https"));
        if let Some(namespace) = cx.namespace() {
            check_proxy(proxy, &namespace.reach, &cx.key("proxy"))?;
        }
        let proxy = Proxy::all(proxy).ok().filter(|_| is_http).ok_or("this is not an HTTP proxy's URL");
        builder = builder.proxy(cx.key("proxy").check(proxy, "write http://HOST:PORT")?);
    } else if !settings.external || endpoint.is_local() || cx.namespace().is_some() {
        // The platform's proxy would resolve a namespace's names, out of our sight.
        builder = builder.no_proxy();
    }
    if let Some(socket) = &endpoint.socket {
        builder = builder.unix_socket(socket.clone());
    }
    if settings.limits.header_bytes > ReplyLimits::default().header_bytes {
        // HTTP/2 has a limit of its own, which counts 32 bytes more for each header.
        builder = builder.http2_max_header_list_size(2 * settings.limits.header_bytes as u32);
    }
    if settings.http2 {
        builder = builder.http2_prior_knowledge();
    }

    let made_from = Fingerprint::of(&(endpoint, settings))
        .and(roots.unwrap_or_default())
        .and(identity.unwrap_or_default());
    let client = cx.reuse(made_from, || builder.build());
    match &*client {
        Ok(_) => Some(client),
        Err(error) => tls_cx.fail(format!("cannot set up TLS: {}", root_cause(error)), TLS_FIX),
    }
}

fn check_proxy(proxy: &str, reach: &Reach, cx: &ConfigContext) -> Option<()> {
    let url = url::Url::parse(proxy).ok().filter(url::Url::has_host).ok_or("this is not an HTTP proxy's URL");
    let address = address_in(&cx.check(url, "write http://HOST:PORT")?);
    cx.check(address.map_or(Ok(()), |address| reach.check_here(address)), Reach::FIX)
}

fn roots(tls: &TlsSettings, cx: &ConfigContext) -> Option<Option<Bytes>> {
    match (&tls.ca_file, &tls.ca) {
        (Some(_), Some(_)) => cx.fail("both `ca_file` and `ca` are set", "keep one"),
        (Some(path), None) if cx.skips_secret(path) => Some(None),
        (Some(path), None) => cx.key("ca_file").text(path).map(|pem| Some(pem.into())),
        (None, inline) => Some(inline.clone().map(Bytes::from)),
    }
}

fn identity(tls: &TlsSettings, cx: &ConfigContext) -> Option<Option<Bytes>> {
    match (&tls.cert_file, &tls.key_file) {
        // Not `||`, so that both are listed.
        (Some(certificate), Some(key)) if cx.skips_secret(certificate) | cx.skips_secret(key) => Some(None),
        (Some(certificate), Some(key)) => {
            let (certificate, key) = (cx.key("cert_file").text(certificate), cx.key("key_file").text(key));
            Some(Some(format!("{}\n{}", certificate?, key?).into()))
        }
        (None, None) => Some(tls.inline_identity.as_ref().map(|pem| pem.expose_secret().to_owned().into())),
        _ => cx.fail("a client certificate needs its key", "set both `cert_file` and `key_file`"),
    }
}
