//! AES-256-GCM for all that browsers and stores hold. A value opens only for the purpose and place that it was sealed for.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hkdf;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::OidcSettings;
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::load::ConfigContext;

#[derive(Clone, Copy)]
pub enum Purpose {
    Session,
    Login,
    State,
    IdToken,
    Ticket,
    StoredSession,
    Renewal,
}

impl Purpose {
    /// These words are part of the stored forms.
    fn name(self) -> &'static str {
        match self {
            Self::Session => "session",
            Self::Login => "login",
            Self::State => "state",
            Self::IdToken => "id token",
            Self::Ticket => "ticket",
            Self::StoredSession => "stored session",
            Self::Renewal => "renewal",
        }
    }
}

pub struct Sealer {
    keys: Vec<RandomizedNonceKey>,
    pub keys_digest: Digest,
    /// So that another authenticator with the same secret opens nothing of ours.
    owner: Digest,
}

impl Sealer {
    pub fn compile(authenticator: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        let (cx, fix) = (cx.key("cookie_secret_files"), "make one with `openssl rand -hex 32`");
        if settings.cookie_secret_files.is_empty() {
            return cx.fail("`cookie_secret_files` is empty", fix);
        }
        let mut digest = Digester::new();
        let keys = cx.each(&settings.cookie_secret_files, |path, cx| {
            let secret = cx.secret(path)?;
            digest.field(secret.expose_secret());
            cx.check(
                derive_key(secret.expose_secret()).ok_or("the secret is shorter than 32 characters"),
                fix,
            )
        });
        let owner =
            Digester::new().field(authenticator).field(&settings.issuer).field(&settings.client_id).finish();
        Some(Self { keys, keys_digest: digest.finish(), owner })
    }

    pub fn seal(&self, purpose: Purpose, place: &[u8], content: &impl Serialize) -> Result<String, Denial> {
        let encrypt = || {
            let mut text = serde_json::to_vec(content).ok()?;
            let nonce =
                self.keys.first()?.seal_in_place_append_tag(self.aad(purpose, place), &mut text).ok()?;
            Some(BASE64_URL_SAFE_NO_PAD.encode([nonce.as_ref().as_slice(), &text].concat()))
        };
        encrypt().ok_or_else(|| Denial::new(Code::KeysUnavailable, "the session cannot be encrypted"))
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, place: &[u8], sealed: &str) -> Option<T> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, ciphertext) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.keys.iter().find_map(|key| {
            let mut text = ciphertext.to_vec();
            let text = key.open_in_place(Nonce::from(nonce), self.aad(purpose, place), &mut text).ok()?;
            serde_json::from_slice(text).ok()
        })
    }

    fn aad(&self, purpose: Purpose, place: &[u8]) -> Aad<[u8; 32]> {
        Aad::from(Digester::new().field(self.owner.0).field(purpose.name()).field(place).finish().0)
    }
}

fn derive_key(secret: &str) -> Option<RandomizedNonceKey> {
    let mut key = [0; 32];
    let source = hkdf::Salt::new(hkdf::HKDF_SHA256, b"doorward")
        .extract(Some(secret).filter(|secret| secret.len() >= 32)?.as_bytes());
    source.expand(&[b"cookie"], hkdf::HKDF_SHA256).ok()?.fill(&mut key).ok()?;
    RandomizedNonceKey::new(&AES_256_GCM, &key).ok()
}
