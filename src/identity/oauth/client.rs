//! Client authentication: a secret, a private key, or for a public client nothing.

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::assertion::{ASSERTION_TYPE, ClientKey};
use crate::identity::signing_key::read_private_key;
use crate::load::ConfigContext;
use crate::outbound::{Call, CallError, ErrorKind};
use crate::request::FORM_TYPE;

/// The `client_` keys of one mechanism's settings.
pub struct ClientSettings<'a> {
    pub id: &'a str,
    pub secret_file: &'a Option<PathBuf>,
    pub key_file: &'a Option<PathBuf>,
    pub key_id: &'a Option<String>,
    pub assertion_audience: &'a Option<String>,
}

pub struct ClientAuth {
    pub id: String,
    credential: Credential,
}

enum Credential {
    None,
    Secret(SecretString),
    Key { key: ClientKey, id: Option<String>, audience: Option<String> },
}

impl ClientAuth {
    pub fn compile(settings: ClientSettings, cx: &ConfigContext) -> Option<Self> {
        let credential = match (settings.secret_file, settings.key_file) {
            (Some(_), Some(_)) => {
                return cx.fail("both `client_secret_file` and `client_key_file` are set", "keep one");
            }
            (None, Some(path)) => {
                let cx = cx.key("client_key_file");
                let key = ClientKey::from_pem(&read_private_key(path, &cx)?)
                    .ok_or("the file holds no usable private key");
                Credential::Key {
                    key: cx.check(key, "give an unencrypted PEM key: P-256, or RSA of 2048 bits or more")?,
                    id: settings.key_id.clone(),
                    audience: settings.assertion_audience.clone(),
                }
            }
            _ if settings.key_id.is_some() || settings.assertion_audience.is_some() => {
                return cx.fail(
                    "`client_key_id` and `client_assertion_audience` go with a key",
                    "set `client_key_file`, or remove them",
                );
            }
            (Some(path), None) => Credential::Secret(cx.key("client_secret_file").secret(path)?),
            (None, None) => Credential::None,
        };
        Some(Self { id: settings.id.to_owned(), credential })
    }

    /// A post of `form` to `url`, which is the `token_endpoint` or another of the same provider.
    pub fn post(
        &self,
        url: &Url,
        token_endpoint: &Url,
        secret_in_body: bool,
        form: &[(&str, &str)],
    ) -> Result<Call, CallError> {
        let (mut body, mut authorization) = (form_urlencoded::Serializer::new(String::new()), None);
        body.extend_pairs(form);
        match &self.credential {
            Credential::None => {
                body.append_pair("client_id", &self.id);
            }
            Credential::Secret(secret) if secret_in_body => {
                body.append_pair("client_id", &self.id).append_pair("client_secret", secret.expose_secret());
            }
            Credential::Secret(secret) => authorization = Some(basic(&self.id, secret)),
            Credential::Key { key, id, audience } => {
                let audience = audience.as_deref().unwrap_or(token_endpoint.as_str());
                let assertion = key
                    .assertion(&self.id, id.as_deref(), audience)
                    .ok_or_else(|| CallError::new(ErrorKind::Unsendable, "the client's key cannot sign"))?;
                body.append_pair("client_id", &self.id)
                    .append_pair("client_assertion_type", ASSERTION_TYPE)
                    .append_pair("client_assertion", &assertion);
            }
        }
        let mut call = Call::post(url.clone(), FORM_TYPE, body.finish());
        call.header("accept", "application/json")?;
        if let Some(value) = authorization {
            call.header("authorization", value.expose_secret())?;
        }
        Ok(call)
    }
}

/// OAuth form-encodes both parts before it joins them (RFC 6749, 2.3.1).
pub fn basic(id: &str, secret: &SecretString) -> SecretString {
    let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
    format!("Basic {}", BASE64_STANDARD.encode(format!("{}:{}", encode(id), encode(secret.expose_secret()))))
        .into()
}
