//! Checks a proof's form, its key, and that it is for this request and this token (RFC 9449, 4.3).

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value};
use url::Url;

use crate::digest::{Digest, Digester};
use crate::identity::jwt::{Algorithm, Key, Token, TokenError, claims, purpose};
use crate::request::Request;

const MAX_BYTES: usize = 16 << 10;
const PRIVATE_MEMBERS: [&str; 8] = ["d", "p", "q", "dp", "dq", "qi", "oth", "k"];

pub struct Verified {
    pub id: Digest,
    pub issued: SystemTime,
    pub expires: Option<SystemTime>,
}

#[derive(Debug, thiserror::Error)]
pub enum ProofError {
    #[error("the request must have one `dpop` header, with a JWT of at most 16 KiB")]
    Malformed,
    #[error("its `typ` is not dpop+jwt")]
    OtherType,
    #[error("it has no `{0}`")]
    Missing(&'static str),
    #[error("its `jwk` cannot be used: {0}")]
    UnusableKey(&'static str),
    #[error("its key is not the one to which the token is bound")]
    OtherKey,
    #[error("it is for another method (`htm`)")]
    OtherMethod,
    #[error("it is for another URL (`htu`)")]
    OtherUrl,
    #[error("it is for another token (`ath`)")]
    OtherToken,
    #[error(transparent)]
    Token(#[from] TokenError),
}

pub fn verify(
    access_token: &str,
    bound_to: &str,
    algorithms: &[Algorithm],
    request: &Request,
) -> Result<Verified, ProofError> {
    let header = request.headers.get("dpop").filter(|text| text.len() <= MAX_BYTES && !text.contains(','));
    let proof = header.and_then(|text| Token::parse(text.trim())).ok_or(ProofError::Malformed)?;
    if purpose::type_of(&proof).as_deref() != Some("dpop+jwt") {
        return Err(ProofError::OtherType);
    }
    let text = |name| {
        let value = proof.claims.get(name).and_then(Value::as_str);
        value.filter(|value| !value.is_empty()).ok_or(ProofError::Missing(name))
    };
    if text("htm")? != &*request.method {
        return Err(ProofError::OtherMethod);
    }
    if !is_url_of(text("htu")?, request) {
        return Err(ProofError::OtherUrl);
    }
    if text("ath")? != hash(access_token) {
        return Err(ProofError::OtherToken);
    }
    check_signature(&proof, bound_to, algorithms)?;
    Ok(Verified {
        id: Digester::new().field(bound_to).field(text("jti")?).finish(),
        issued: claims::time(&proof.claims, "iat")?.ok_or(ProofError::Missing("iat"))?,
        expires: claims::time(&proof.claims, "exp")?,
    })
}

fn check_signature(proof: &Token, bound_to: &str, algorithms: &[Algorithm]) -> Result<(), ProofError> {
    let algorithm = proof.algorithm(algorithms)?;
    let jwk = proof.header.jwk.as_ref().ok_or(ProofError::Missing("jwk"))?;
    if PRIVATE_MEMBERS.iter().any(|name| jwk.get(name).is_some()) {
        return Err(ProofError::UnusableKey("it is not a public key"));
    }
    let public = required_members(jwk).ok_or(ProofError::UnusableKey("it is malformed"))?;
    if hash(&public.to_string()) != bound_to {
        return Err(ProofError::OtherKey);
    }
    if !Key::from_jwk(&public).map_err(ProofError::UnusableKey)?.verifies(proof, algorithm) {
        return Err(TokenError::BadSignature.into());
    }
    Ok(())
}

/// The members that a thumbprint covers, in its order (RFC 7638).
fn required_members(jwk: &Value) -> Option<Value> {
    let names: &[&str] = match jwk.get("kty")?.as_str()? {
        "EC" => &["crv", "kty", "x", "y"],
        "OKP" => &["crv", "kty", "x"],
        "RSA" => &["e", "kty", "n"],
        _ => return None,
    };
    let member = |name: &&str| Some(((*name).to_owned(), Value::from(jwk.get(name)?.as_str()?)));
    names.iter().map(member).collect::<Option<Map<_, _>>>().map(Value::Object)
}

fn hash(text: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(Digest::of(text).0)
}

/// The query does not count. TLS may have ended before the gateway, so a plain request may be an `https` URL's.
fn is_url_of(claimed: &str, request: &Request) -> bool {
    let Ok(claimed) = Url::parse(claimed) else { return false };
    let scheme = claimed.scheme();
    let Ok(actual) = Url::parse(&format!("{scheme}://{}{}", request.authority, request.raw_path())) else {
        return false;
    };
    let segments = |url: &Url| -> Vec<Vec<u8>> {
        url.path().split('/').map(|segment| percent_decode_str(segment).collect()).collect()
    };
    (scheme == "https" || (scheme == "http" && request.scheme != "https"))
        && claimed.authority() == actual.authority()
        && segments(&claimed) == segments(&actual)
}
