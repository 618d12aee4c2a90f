//! An ES256 key that Doorward signs tokens with.

use std::path::Path;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use serde_json::{Map, Value, json};

use crate::load::ConfigContext;

pub struct SigningKey {
    key: EncodingKey,
    public: Jwk,
}

impl SigningKey {
    /// A new private key, as PEM.
    pub fn generate() -> Result<String, String> {
        let pair =
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).and_then(|pair| pair.to_pkcs8v1());
        let text = BASE64_STANDARD.encode(pair.map_err(|_| "cannot make a key")?);
        let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
        Ok(format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----\n", lines.join("\n")))
    }

    pub fn from_pem(pem: &str) -> Result<Self, &'static str> {
        let read = || {
            let der = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok()?;
            let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der.secret_der())
                .ok()?;
            let key = EncodingKey::from_ec_der(pair.to_pkcs8v1().ok()?.as_ref());
            let mut public = Jwk::from_encoding_key(&key, Algorithm::ES256).ok()?;
            public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256).ok()?);
            public.common.public_key_use = Some(PublicKeyUse::Signature);
            Some(Self { key, public })
        };
        read().ok_or("the file is not a P-256 private key in PEM")
    }

    pub fn sign(&self, claims: &Map<String, Value>) -> Result<String, String> {
        let header = Header { kid: self.public.common.key_id.clone(), ..Header::new(Algorithm::ES256) };
        jsonwebtoken::encode(&header, claims, &self.key).map_err(|error| error.to_string())
    }

    pub fn jwks<'a>(keys: impl IntoIterator<Item = &'a Self>) -> Value {
        json!({"keys": keys.into_iter().map(|key| &key.public).collect::<Vec<_>>()})
    }
}

/// A key file's PEM text, or a new key in place of one that is skipped.
pub fn read_private_key(path: &Path, cx: &ConfigContext) -> Option<String> {
    if cx.skips_secret(path) {
        cx.check(SigningKey::generate(), "put the key's file in place")
    } else {
        cx.text(path)
    }
}
