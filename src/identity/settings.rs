//! The list of authenticators: a new one is a new file and a line here.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Authenticator, address, api_key, basic, introspection, jwt, mtls, oidc};
use crate::load::ConfigContext;

macro_rules! authenticators {
    ($($(#[$doc:meta])* $key:ident: $kind:ident($settings:ident),)*) => {
        /// Exactly one of these.
        #[derive(Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct AuthenticatorSettings {
            $($(#[$doc])* $key: Option<$key::$settings>,)*
        }

        impl AuthenticatorSettings {
            pub fn compile(&self, name: &str, cx: &ConfigContext) -> Option<Arc<dyn Authenticator>> {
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
}
