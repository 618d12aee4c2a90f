//! The settings of browser sign-in.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::load::{List, Period};
use crate::outbound::TlsSettings;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OidcSettings {
    pub issuer: String,
    /// The OpenID configuration's URL, where it is not under the issuer.
    pub discovery_url: Option<String>,
    pub client_id: String,
    /// Left out for a public client.
    pub client_secret_file: Option<PathBuf>,
    /// Asked for beside `openid`. Default: `profile` and `email`.
    pub scopes: Option<List<String>>,
    /// Added to the authorization request, such as `access_type: offline`.
    #[serde(default)]
    pub parameters: IndexMap<String, String>,
    /// Add the claims from the provider's userinfo endpoint to those of the ID token.
    #[serde(default)]
    pub userinfo: bool,
    /// Secrets of at least 32 characters. The first seals cookies; all of them open cookies.
    pub cookie_secret_files: List<PathBuf>,
    /// Default `doorward_` and the authenticator's name.
    pub cookie_name: Option<String>,
    /// Register it with the provider, under each domain. Default `/oauth2/callback`.
    pub callback_path: Option<String>,
    /// Default `/oauth2/sign_out`.
    pub sign_out_path: Option<String>,
    /// Where the user lands after signing out. Register it with the provider.
    pub after_sign_out_url: Option<String>,
    /// How long a session lasts, however often it is renewed. Default 12h.
    pub max_session_age: Option<Period>,
    /// A Redis or Valkey URL. With it, only one replica spends a refresh token that is good for one use.
    pub refresh_store: Option<String>,
    /// Other origins whose pages may write with the session.
    #[serde(default)]
    pub trusted_origins: List<String>,
    #[serde(default)]
    pub tls: TlsSettings,
    pub proxy: Option<String>,
    /// Allow the provider and the site itself to be on `http://` beyond loopback.
    #[serde(default)]
    pub insecure_http: bool,
}
