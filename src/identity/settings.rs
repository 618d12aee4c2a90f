//! The list of authenticators: a new one is a new file and a line here.

use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::failure_limit::FailureLimitSettings;
use super::{
    Authenticator, ConfiguredAuthenticator, address, api_key, basic, introspection, jwt, mtls, oidc, remote,
    token_review,
};
use crate::load::ConfigContext;

macro_rules! authenticators {
    ($($(#[$doc:meta])* $key:ident: $kind:ident($settings:ident),)*) => {
        /// Exactly one kind, with `map_claims` and `failure_limit` beside it if they are wanted.
        #[derive(Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct AuthenticatorSettings {
            $($(#[$doc])* $key: Option<$key::$settings>,)*
            /// CEL over `claims` and `identity`, by the name of the claim that it sets.
            map_claims: Option<IndexMap<String, String>>,
            /// Limits the wrong credentials that one client address may try.
            failure_limit: Option<FailureLimitSettings>,
        }

        impl AuthenticatorSettings {
            fn compile_kind(&self, name: &str, cx: &ConfigContext) -> Option<Arc<dyn Authenticator>> {
                let mut compiled: Vec<Option<Arc<dyn Authenticator>>> = Vec::new();
                $(if let Some(settings) = &self.$key {
                    let made = $key::$kind::compile(name, settings, &cx.key(stringify!($key)));
                    compiled.push(made.map(|made| Arc::new(made) as _));
                })*
                if compiled.len() != 1 {
                    let kinds = [$(stringify!($key)),*].join(", ");
                    return cx.fail("an authenticator is of exactly one kind", format!("give one of: {kinds}"));
                }
                compiled.pop()?
            }
        }
    };
}

impl AuthenticatorSettings {
    pub fn compile(&self, name: &str, cx: &ConfigContext) -> Option<ConfiguredAuthenticator> {
        let kind = self.compile_kind(name, cx);
        ConfiguredAuthenticator::compile(name, kind, &self.map_claims, &self.failure_limit, cx)
    }
}

authenticators! {
    /// Bearer JWTs, verified locally.
    jwt: Jwt(JwtSettings),
    /// Browser sign-in at an OpenID provider.
    oidc: Oidc(OidcSettings),
    /// Passwords from an htpasswd file.
    basic: Basic(BasicSettings),
    /// API keys, stored as digests.
    api_key: ApiKey(ApiKeySettings),
    /// The client certificate that the gateway verified.
    mtls: Mtls(MtlsSettings),
    /// The client's address.
    address: Address(AddressSettings),
    /// Opaque tokens, checked at their issuer (RFC 7662).
    introspection: Introspection(IntrospectionSettings),
    /// A credential that a service of yours knows, such as a session cookie.
    remote: Remote(RemoteSettings),
    /// Service account tokens, checked by a Kubernetes API server.
    token_review: TokenReview(TokenReviewSettings),
}
