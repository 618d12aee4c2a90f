//! OpenID Connect Back-Channel Logout: the provider posts a token that names the sessions to end.

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use super::Oidc;
use super::store::{Logout, SessionStore};
use crate::decision::{Code, Denial, Reply};
use crate::digest::Digest;
use crate::identity::Rejection;
use crate::identity::jwt::claims::{self, Claims};
use crate::request::{Body, Request};

const EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";
pub const MAX_BODY_BYTES: usize = 64 << 10;
/// For tokens without `exp`, which the first edition of the standard did not ask for.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);

impl Oidc {
    pub(super) async fn backchannel_logout(
        &self,
        store: &SessionStore,
        request: &Request,
    ) -> Result<Reply, Denial> {
        let token = logout_token(request)?;
        let verifier = &self.client.verifier;
        let claims = verifier.verify_notice(&token, request).await.map_err(|rejection| match rejection {
            Rejection::Refused(denial) if denial.status >= 500 => denial,
            Rejection::Refused(denial) | Rejection::Foreign(denial) | Rejection::Denied(denial) => {
                refused(&denial.why)
            }
            Rejection::Absent => refused("it is empty"),
        })?;
        let time_left = (end_of(&claims)? + verifier.skew).duration_since(SystemTime::now());
        // Without the signature, of which there can be several for one content.
        let signed = token.rsplit_once('.').map_or("", |(signed, _)| signed);
        let logout = Logout {
            token: Digest::of(signed),
            time_left: time_left.map_err(|_| refused("it is too old"))?,
            subject: claims::subject(&claims, "sub").ok(),
            provider_session: claims::subject(&claims, "sid").ok(),
        };
        if logout.subject.is_none() && logout.provider_session.is_none() {
            return Err(refused("it has neither `sub` nor `sid`"));
        }
        store.log_out(&logout, request).await?;
        tracing::info!(
            event = "backchannel_logout",
            authenticator = &*self.name,
            subject = logout.subject.as_deref()
        );
        Ok(Reply::new(200, "text/plain", String::new()))
    }
}

fn logout_token(request: &Request) -> Result<String, Denial> {
    let too_large =
        || Denial::new(Code::BodyTooLarge, "the logout's body is over 64 KiB, or the gateway cut it");
    let form = match &request.body {
        _ if request.method != "POST" => return Err(Denial::bad_request("a logout token comes in a POST")),
        Body::Whole(bytes) if bytes.len() <= MAX_BODY_BYTES => bytes,
        Body::Whole(_) | Body::Cut => return Err(too_large()),
        _ if request.content_length() > Some(MAX_BODY_BYTES) => return Err(too_large()),
        Body::Absent | Body::Withheld => {
            return Err(Denial::bad_request(
                "the gateway did not send the body, which holds the logout token",
            ));
        }
    };
    let token = form_urlencoded::parse(form).find(|(name, _)| name == "logout_token");
    token
        .map(|(_, token)| token.into_owned())
        .ok_or_else(|| Denial::bad_request("the form has no `logout_token`"))
}

/// When a logout token stops counting. The error is why this is none.
fn end_of(claims: &Claims) -> Result<SystemTime, Denial> {
    // PHP, for one, writes an empty object as `[]`.
    if !matches!(
        claims.get("events").and_then(|events| events.get(EVENT)),
        Some(Value::Object(_) | Value::Array(_))
    ) {
        return Err(refused("its `events` has no logout"));
    }
    if claims.contains_key("nonce") {
        return Err(refused("it has a `nonce`, as an ID token does"));
    }
    let time = |name| claims::time(claims, name).map_err(refused);
    let issued = time("iat")?.ok_or_else(|| refused("it has no `iat`"))?;
    Ok(time("exp")?.unwrap_or(issued + DEFAULT_LIFETIME))
}

fn refused(why: impl Display) -> Denial {
    Denial::new(Code::InvalidCredentials, format_args!("the logout token is refused: {why}")).status(400)
}
