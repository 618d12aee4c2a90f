//! The settings of browser sign-in.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::load::{List, Period};
use crate::outbound::{StoreUrl, TlsSettings};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OidcSettings {
    pub issuer: String,
    /// The OpenID configuration's URL, where it is not under the issuer.
    pub discovery_url: Option<String>,
    pub client_id: String,
    /// Left out for a public client.
    pub client_secret_file: Option<PathBuf>,
    /// A private key in PEM, in place of the secret (`private_key_jwt`).
    pub client_key_file: Option<PathBuf>,
    /// The `kid` under which the provider knows that key.
    pub client_key_id: Option<String>,
    /// The `aud` of what that key signs. Default: the token endpoint's URL.
    pub client_assertion_audience: Option<String>,
    /// Asked for beside `openid`. Default: `profile` and `email`.
    pub scopes: Option<List<String>>,
    /// Added to the authorization request, such as `access_type: offline`.
    #[serde(default)]
    pub parameters: IndexMap<String, String>,
    /// Add the claims from the provider's userinfo endpoint to those of the ID token.
    #[serde(default)]
    pub userinfo: bool,
    /// Claims to take from the access token, such as Keycloak's `realm_access`.
    #[serde(default)]
    pub access_token_claims: List<String>,
    /// Send the upstream one of the provider's tokens, in `authorization`.
    pub forward_token: Option<ForwardToken>,
    /// Secrets of at least 32 characters. The first encrypts new cookies. Any of them can decrypt.
    pub cookie_secret_files: List<PathBuf>,
    /// Default `doorward_` and the authenticator's name.
    pub cookie_name: Option<String>,
    /// One sign-in then serves this domain and all under it, each of which is sent the cookie.
    pub cookie_domain: Option<String>,
    /// Default `lax`.
    #[serde(default)]
    pub cookie_same_site: SameSite,
    /// One callback for all the domains that share the cookie, in place of `callback_path` under each.
    pub redirect_url: Option<String>,
    /// Register it with the provider, under each domain. Default `/oauth2/callback`.
    pub callback_path: Option<String>,
    /// Default `/oauth2/sign_out`.
    pub sign_out_path: Option<String>,
    /// The provider's page for signing out, in place of the discovered one. `none` ends only our own session.
    pub sign_out_url: Option<String>,
    /// Where the user lands after signing out. Register it with the provider.
    pub after_sign_out_url: Option<String>,
    /// Where a callback leads when the page that began its sign-in is not known. Default `/`.
    pub default_return_url: Option<String>,
    /// How long a session lasts, however often it is renewed. Default 12h.
    pub max_session_age: Option<Period>,
    /// Without a refresh token, keep the session until `max_session_age` rather than until its tokens end.
    #[serde(default)]
    pub outlive_tokens: bool,
    /// A Redis or Valkey URL. Sessions are kept there, where they can be ended, and the cookie is small.
    pub session_store: Option<StoreUrl>,
    /// Where the provider posts logout tokens; it needs `session_store`. Default `/oauth2/backchannel_logout`.
    pub backchannel_logout_path: Option<String>,
    /// A Redis or Valkey URL. With it, only one replica spends a refresh token that is good for one use.
    pub refresh_store: Option<StoreUrl>,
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

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ForwardToken {
    Access,
    Id,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SameSite {
    Strict,
    #[default]
    Lax,
    None,
}

impl OidcSettings {
    /// In a store it costs no room in the browser, so it is kept for `token_exchange`.
    pub fn keeps_access_token(&self) -> bool {
        self.forward_token == Some(ForwardToken::Access)
            || (self.session_store.is_some() && !self.outlive_tokens)
    }
}
