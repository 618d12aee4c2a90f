//! A JWT authenticator's settings.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::identity::dpop::DpopMode;
use crate::identity::source::SourceSettings;
use crate::load::{List, Period, Size};
use crate::outbound::{StoreUrl, TlsSettings};

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct JwtSettings {
    /// The token's `iss` must equal one of these. They share one set of keys.
    #[serde(default)]
    pub issuer: List<String>,
    /// For SPIFFE tokens, which need no `issuer`: the subject must be in this trust domain.
    pub trust_domain: Option<String>,
    /// The token's audience must name one of these.
    #[serde(default)]
    pub audience: List<String>,
    /// Accept any token of this issuer, in place of `audience`.
    #[serde(default)]
    pub any_audience: bool,
    /// The claim that holds the audience. Default `aud`.
    pub audience_claim: Option<String>,
    /// The claim that names the caller. Default `sub`.
    pub subject_claim: Option<String>,
    /// The `typ` in the token's header must be one of these, such as `at+jwt`.
    pub typ: Option<List<String>>,
    /// By default, every algorithm that fits the keys.
    pub algorithms: Option<List<String>>,
    /// Allowed on `exp` and `nbf`. Default 30s, at most 5m.
    pub clock_skew: Option<Period>,
    /// The OpenID configuration's URL, where it is not under the first issuer.
    pub discovery_url: Option<String>,
    pub jwks_url: Option<String>,
    pub jwks_file: Option<PathBuf>,
    /// A shared secret of at least 32 bytes, for HS256, HS384 and HS512.
    pub secret_file: Option<PathBuf>,
    /// How often keys are fetched. Default 5m.
    pub refresh_interval: Option<Period>,
    /// How long past a failed refresh the last good keys are used. Default 1h.
    pub keep_stale_keys: Option<Period>,
    /// Where the token is sent. Default: the `authorization` header.
    pub from: Option<SourceSettings>,
    /// Default 16KiB, at most 128KiB.
    pub max_token_bytes: Option<Size>,
    /// Accept tokens that are bound to a key, with their proofs (RFC 9449).
    pub dpop: Option<DpopMode>,
    /// A Redis or Valkey URL. With it, a proof passes once among all replicas.
    pub dpop_store: Option<StoreUrl>,
    /// For verified tokens. Default 32MiB.
    pub cache_max_bytes: Option<Size>,
    #[serde(default)]
    pub tls: TlsSettings,
    /// Sent when keys are fetched.
    pub bearer_token_file: Option<PathBuf>,
    /// An HTTP proxy's URL, in place of `HTTPS_PROXY`.
    pub proxy: Option<String>,
    /// Allow keys to be fetched over `http://` beyond loopback.
    #[serde(default)]
    pub insecure_http: bool,
}
