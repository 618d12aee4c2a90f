//! A token endpoint's reply. Providers are loose with its types, so whatever has one meaning is read.

use http::StatusCode;
use serde_json::{Map, Value};

use crate::outbound::{CallError, ErrorKind, Response};

const MAX_ERROR_BYTES: usize = 64;

pub enum TokenReply {
    Issued(Tokens),
    /// The `error` code. Its description is left out, since it may quote a token.
    Refused(String),
}

pub struct Tokens {
    pub access_token: String,
    /// False if `token_type` names another scheme.
    pub is_bearer: bool,
    pub id_token: Option<String>,
    pub refresh_token: Option<String>,
    pub expires_in: Option<u64>,
    /// With spaces between them.
    pub scopes: Option<String>,
}

impl TokenReply {
    pub fn read(response: Response) -> Result<Self, CallError> {
        let status = response.status;
        if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS {
            return Err(CallError::status(status));
        }
        let reply = Response { status: StatusCode::OK, ..response }.json();
        // Some providers refuse with a 200.
        if let Some(code) = reply.as_ref().ok().and_then(|reply| reply.get("error")?.as_str())
            && !code.is_empty()
        {
            return Ok(Self::Refused(code[..code.floor_char_boundary(MAX_ERROR_BYTES)].to_owned()));
        }
        if !status.is_success() {
            return Err(CallError::status(status));
        }
        let tokens = reply?.as_object().ok_or("access_token").and_then(Tokens::read);
        tokens.map(Self::Issued).map_err(|member| {
            CallError::new(ErrorKind::BadReply, format_args!("the reply's `{member}` cannot be read"))
        })
    }
}

impl Tokens {
    /// The error is the member at fault.
    fn read(reply: &Map<String, Value>) -> Result<Self, &'static str> {
        let given = |name: &str| reply.get(name).filter(|value| !value.is_null());
        let filled = |name: &str| given(name).filter(|value| *value != "");
        let text = |name| filled(name).map(|value| value.as_str().map(String::from).ok_or(name)).transpose();
        let fits_a_header = |token: &String| token.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        Ok(Self {
            access_token: text("access_token")?.filter(fits_a_header).ok_or("access_token")?,
            is_bearer: text("token_type")?.is_none_or(|kind| kind.eq_ignore_ascii_case("bearer")),
            id_token: text("id_token")?,
            refresh_token: text("refresh_token")?,
            expires_in: filled("expires_in").map(|value| seconds(value).ok_or("expires_in")).transpose()?,
            scopes: given("scope").map(|value| scopes(value).ok_or("scope")).transpose()?,
        })
    }
}

fn seconds(value: &Value) -> Option<u64> {
    let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok())?;
    number.is_finite().then_some(number as u64)
}

fn scopes(value: &Value) -> Option<String> {
    match value {
        Value::Array(items) => Some(items.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(" ")),
        _ => value.as_str().map(String::from),
    }
}
