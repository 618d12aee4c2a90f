//! `upstream_token` on a host or a route: the header in which Doorward vouches for the caller.

use std::sync::Arc;

use bytestring::ByteString;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Definitions;
use super::headers::settable;
use crate::backend::Lookup;
use crate::decision::{Code, Denial};
use crate::identity::TokenSigner;
use crate::load::ConfigContext;
use crate::request::Pair;
use crate::rule::{Attributes, AvailableVariables, Rule};

pub const UPSTREAM_JWKS_PATH: &str = "/.well-known/doorward/jwks.json";

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UpstreamTokenSettings {
    /// Default `x-auth-token`. In `authorization` it is sent as a bearer token.
    header: Option<String>,
    /// Default: the host's name.
    audience: Option<String>,
    /// Each is a CEL expression. `sub` is the caller's subject unless it is given here.
    #[serde(default)]
    claims: IndexMap<String, String>,
}

/// A header that carries a JWT of Doorward's own.
pub struct UpstreamToken {
    pub header: ByteString,
    pub signer: Arc<TokenSigner>,
    pub lookups: Vec<Arc<Lookup>>,
    audience: String,
    claims: Vec<(String, Rule)>,
}

impl UpstreamToken {
    pub fn compile(
        settings: &UpstreamTokenSettings,
        host: &str,
        available: AvailableVariables,
        definitions: &Definitions,
        cx: &ConfigContext,
    ) -> Option<Self> {
        // A claim whose rule fails is left out, so it must not read what a client can make ambiguous in a body.
        let available = AvailableVariables { body: false, mcp: false, ..available };
        if cx.namespace().is_some() {
            return cx.fail(
                "a namespace may not sign with the platform's keys",
                "use `headers` or `token_exchange`",
            );
        }
        let claims = settings.claims.iter().filter_map(|(name, source)| {
            let cx = cx.key("claims").key(name);
            if matches!(name.as_str(), "iss" | "aud" | "iat" | "exp") {
                return cx.fail(format!("Doorward sets `{name}` itself"), "remove it");
            }
            Some((name.clone(), Rule::compile(source, available, &cx)?))
        });
        let claims: Vec<_> = claims.collect();
        Some(Self {
            lookups: definitions.lookups.read_by(
                claims.iter().map(|(_, rule)| rule),
                available,
                &cx.key("claims"),
            ),
            claims,
            header: settable(settings.header.as_deref().unwrap_or("x-auth-token"), &cx.key("header"))?,
            signer: definitions.signer.cloned().or_else(|| {
                cx.fail(
                    "there is no key to sign with",
                    "add `signing: {key_files: FILE}` at the top of the file",
                )
            })?,
            audience: settings.audience.clone().unwrap_or_else(|| host.to_owned()),
        })
    }

    pub fn claims(&self, attributes: &Attributes) -> impl Iterator<Item = (String, serde_json::Value)> {
        self.claims.iter().filter_map(|(name, rule)| Some((name.clone(), rule.value(attributes).ok()?)))
    }

    /// `None` for an anonymous caller.
    pub fn header(&self, attributes: &Attributes) -> Result<Option<Pair>, Denial> {
        let Some(principal) = attributes.principal else { return Ok(None) };
        let token = self.signer.sign(principal, &self.audience, self.claims(attributes).collect());
        let token = token.map_err(|error| {
            Denial::new(Code::KeysUnavailable, format_args!("cannot sign the upstream token: {error}"))
        })?;
        Ok(Some((
            self.header.clone(),
            if self.header == "authorization" { format!("Bearer {token}").into() } else { token },
        )))
    }
}
