//! Verification keys, read one by one so that an odd key does not spoil its set.

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaParameters, RsaPublicKeyComponents};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
use jsonwebtoken::DecodingKey;
use serde_json::Value;

use super::algorithm::Algorithm::{self, Common, Es512};
use super::token::Token;
use crate::digest::{Digest, Digester};

pub const MAX_KEYS: usize = 100;
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;
const RSA: [(Algorithm, &RsaParameters); 6] = [
    (Common(RS256), &signature::RSA_PKCS1_2048_8192_SHA256),
    (Common(RS384), &signature::RSA_PKCS1_2048_8192_SHA384),
    (Common(RS512), &signature::RSA_PKCS1_2048_8192_SHA512),
    (Common(PS256), &signature::RSA_PSS_2048_8192_SHA256),
    (Common(PS384), &signature::RSA_PSS_2048_8192_SHA384),
    (Common(PS512), &signature::RSA_PSS_2048_8192_SHA512),
];

pub struct Key {
    id: Option<String>,
    /// Covers the key's material, id and algorithm.
    pub digest: Digest,
    verifiers: Vec<(Algorithm, Material)>,
}

enum Material {
    /// Parsed once: jsonwebtoken would do it for each token, at a third of the cost of the signature.
    Parsed(ParsedPublicKey),
    Other(DecodingKey),
}

impl Key {
    pub fn from_secret(secret: &[u8]) -> Result<Self, String> {
        // Anyone who has a public key could sign with it.
        if secret.starts_with(b"-----BEGIN") {
            return Err("this is a PEM key, not a shared secret; public keys go in `jwks_file`".into());
        }
        let key = DecodingKey::from_secret(secret)
            .ok()
            .filter(|_| secret.len() >= 32)
            .ok_or("the secret is shorter than 32 bytes")?;
        let algorithms = Algorithm::symmetric().into_iter();
        let verifiers = algorithms.map(|algorithm| (algorithm, Material::Other(key.clone()))).collect();
        Ok(Self { id: None, digest: Digest::of(secret), verifiers })
    }

    /// A key or token without an id may be any.
    pub fn fits(&self, token: &Token, algorithm: Algorithm) -> bool {
        let same_id = self.id.is_none() || token.header.kid.is_none() || self.id == token.header.kid;
        same_id && self.verifiers.iter().any(|(known, _)| *known == algorithm)
    }

    pub fn is_named_by(&self, token: &Token) -> bool {
        self.id.is_some() && self.id == token.header.kid
    }

    pub fn verifies(&self, token: &Token, algorithm: Algorithm) -> bool {
        let signed = token.signed.as_bytes();
        self.verifiers.iter().filter(|(known, _)| *known == algorithm).any(|(_, material)| match material {
            Material::Parsed(key) => BASE64_URL_SAFE_NO_PAD
                .decode(token.signature)
                .is_ok_and(|bytes| key.verify_sig(signed, &bytes).is_ok()),
            Material::Other(key) => {
                let Common(algorithm) = algorithm else { return false };
                jsonwebtoken::crypto::verify(token.signature, signed, key, algorithm).unwrap_or(false)
            }
        })
    }

    pub fn from_jwk(jwk: &Value) -> Result<Self, &'static str> {
        let text = |name: &str| jwk.get(name).and_then(Value::as_str);
        let operations = jwk.get("key_ops").and_then(Value::as_array);
        // A SPIFFE bundle has its own word for the keys that sign tokens.
        if text("use").is_some_and(|usage| !matches!(usage, "sig" | "jwt-svid"))
            || operations.is_some_and(|all| !all.contains(&"verify".into()))
        {
            return Err("it is not for signatures");
        }
        let only = text("alg")
            .map(|name| Algorithm::parse(name).ok_or("its algorithm is not a supported signature"))
            .transpose()?;
        let wanted = |algorithm: &Algorithm| only.is_none_or(|only| only == *algorithm);
        // Some providers pad these, or use the other Base64 alphabet.
        let number = |name: &str| {
            text(name)
                .map(|text| text.trim_end_matches('=').replace('+', "-").replace('/', "_"))
                .ok_or("a part is missing")
        };
        let other = |algorithm, key: jsonwebtoken::errors::Result<DecodingKey>| {
            key.map(|key| vec![(algorithm, Material::Other(key))]).map_err(|_| "it is malformed")
        };
        let mut verifiers = match (text("kty"), text("crv")) {
            (Some("RSA"), _) => rsa(&number("n")?, &number("e")?, wanted)?,
            (Some("EC"), Some("P-256")) => {
                other(Common(ES256), DecodingKey::from_ec_components(&number("x")?, &number("y")?))?
            }
            (Some("EC"), Some("P-384")) => {
                other(Common(ES384), DecodingKey::from_ec_components(&number("x")?, &number("y")?))?
            }
            (Some("EC"), Some("P-521")) => {
                vec![(Es512, p521(&number("x")?, &number("y")?).ok_or("it is malformed")?)]
            }
            (Some("OKP"), Some("Ed25519")) => {
                other(Common(EdDSA), DecodingKey::from_ed_components(&number("x")?))?
            }
            (Some("oct"), _) => return Err("a shared secret is taken only from `secret_file`"),
            _ => return Err("its type or curve is not supported"),
        };
        verifiers.retain(|(algorithm, _)| wanted(algorithm));
        if verifiers.is_empty() {
            return Err("its algorithm does not fit its type");
        }
        let mut digest = Digester::new();
        ["kid", "alg", "n", "e", "x", "y"]
            .iter()
            .fold(&mut digest, |digest, part| digest.optional(text(part)));
        Ok(Self { id: text("kid").map(String::from), digest: digest.finish(), verifiers })
    }
}

/// The usable keys of a JWKS, and why each of the others is not.
pub fn read_set(jwks: &Value) -> Result<(Vec<Key>, Vec<String>), String> {
    let listed =
        jwks.get("keys").and_then(Value::as_array).ok_or("it is not a JWKS: there is no `keys` list")?;
    let (mut keys, mut skipped) = (Vec::new(), Vec::new());
    for (index, jwk) in listed.iter().enumerate().take(MAX_KEYS) {
        match Key::from_jwk(jwk) {
            Ok(key) => keys.push(key),
            Err(why) => skipped.push(format!("key {}: {why}", jwk.get("kid").unwrap_or(&index.into()))),
        }
    }
    skipped.extend((listed.len() > MAX_KEYS).then(|| format!("the keys after the first {MAX_KEYS}")));
    Ok((keys, skipped))
}

/// Half of all coordinates begin with a zero byte, which some providers leave out.
fn p521(x: &str, y: &str) -> Option<Material> {
    const COORDINATE_BYTES: usize = 66;
    const UNCOMPRESSED: u8 = 4;
    let mut point = vec![UNCOMPRESSED];
    for coordinate in [x, y] {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(coordinate).ok()?;
        point.extend(std::iter::repeat_n(0, COORDINATE_BYTES.checked_sub(bytes.len())?).chain(bytes));
    }
    ParsedPublicKey::new(&signature::ECDSA_P521_SHA512_FIXED, point).ok().map(Material::Parsed)
}

fn rsa(
    n: &str,
    e: &str,
    wanted: impl Fn(&Algorithm) -> bool,
) -> Result<Vec<(Algorithm, Material)>, &'static str> {
    let unsigned = |text: &str| -> Result<_, &str> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).map_err(|_| "it is malformed")?;
        Ok(bytes.into_iter().skip_while(|byte| *byte == 0).collect::<Vec<u8>>())
    };
    let key = RsaPublicKeyComponents { n: unsigned(n)?, e: unsigned(e)? };
    if !RSA_BITS.contains(&(key.n.len() * 8)) {
        return Err("an RSA key must have 2048 to 8192 bits");
    }
    let parse = |(algorithm, parameters)| {
        Ok((
            algorithm,
            Material::Parsed(key.to_parsed_public_key(parameters).map_err(|_| "it is malformed")?),
        ))
    };
    RSA.into_iter().filter(|(algorithm, _)| wanted(algorithm)).map(parse).collect()
}
