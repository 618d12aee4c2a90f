//! The pages of a sign-in: off to the provider, back again, and out.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use super::client::AuthorizationRequest;
use super::oauth::ProviderError;
use super::session::{Session, now};
use super::{Oidc, cookie};
use crate::decision::{Code, Denial, Reply};
use crate::identity::is_cross_site;
use crate::request::{Request, query_pairs};

const MAX_RETURN_BYTES: usize = 2000;
const MAX_SIGN_IN_SECONDS: u64 = 600;
const MAX_PROVIDER_WAIT: Duration = Duration::from_secs(15);

/// The names are the cookie's format.
#[derive(Deserialize, Serialize)]
struct Login {
    #[serde(rename = "attempt")]
    attempt: AuthorizationRequest,
    /// A path on this site.
    #[serde(rename = "return_to")]
    return_to: String,
    #[serde(rename = "began")]
    began: u64,
}

impl Oidc {
    pub(super) fn begin_sign_in(&self, request: &Request) -> Result<Reply, Denial> {
        let (url, attempt) = self.client.authorize(self.callback_url(request)?).map_err(denial)?;
        let return_to = Some(request.local_uri())
            .filter(|uri| uri.len() <= MAX_RETURN_BYTES)
            .unwrap_or_else(|| "/".into());
        let login = Login { attempt, return_to, began: now() };
        let mut reply = Reply::redirect(url.as_str());
        reply.headers.extend(self.jar.store_login(&login.attempt.state, &login, request)?);
        Ok(reply)
    }

    pub(super) async fn finish_sign_in(&self, request: &Request) -> Result<Reply, Denial> {
        let parameter = |wanted: &str| {
            query_pairs(request.raw_query())
                .find(|(name, _)| name == wanted)
                .map(|(_, value)| value.into_owned())
        };
        let state = parameter("state").unwrap_or_default();
        let is_this_one = |(login, _): &(Login, _)| {
            aws_lc_rs::constant_time::verify_slices_are_equal(
                login.attempt.state.as_bytes(),
                state.as_bytes(),
            )
            .is_ok()
                && now() < login.began + MAX_SIGN_IN_SECONDS
        };
        let (login, end_login) =
            self.jar.take_login(&state, request).filter(is_this_one).ok_or_else(|| {
                failed("the sign-in was not begun in this browser, or took over 10 minutes")
            })?;
        if parameter("iss").is_some_and(|issuer| !self.client.verifier.issuers.contains(&issuer)) {
            return Err(failed("the answer is from another provider"));
        }
        let code = parameter("code").ok_or_else(|| {
            failed("the provider sent no code: the user declined, or the client is set up wrong")
        })?;
        let redeemed = self.client.redeem(code, login.attempt, self.callback_url(request)?);
        let late = |_| {
            ProviderError::Unavailable(
                "no answer before the gateway's deadline; raise its ext_authz timeout".into(),
            )
        };
        let session = tokio::time::timeout_at(request.wait_until(MAX_PROVIDER_WAIT), redeemed)
            .await
            .map_err(late)
            .flatten()
            .map_err(denial)?;
        let mut reply = Reply::redirect(&login.return_to);
        reply.headers.extend(self.jar.store_session(&session, self.max_age, request)?);
        reply.headers.push(end_login);
        Ok(reply)
    }

    pub(super) async fn sign_out(&self, request: &Request) -> Result<Reply, Denial> {
        if is_cross_site(request, &self.trusted_origins) {
            return Err(Denial::new(
                Code::PolicyDenied,
                "a page of another origin tried to sign the user out",
            ));
        }
        let session = self
            .jar
            .session(request)
            .and_then(|sealed| self.jar.open::<Session>(cookie::SESSION, &sealed, request));
        if let Some(token) = session.and_then(|session| session.refresh_token) {
            let _ = tokio::time::timeout_at(request.wait_until(MAX_PROVIDER_WAIT), self.client.revoke(token))
                .await;
        }
        let mut reply = match (self.client.endpoint(|provider| &provider.end_session), &self.after_sign_out) {
            (Some(mut url), after) => {
                let after = after.iter().map(|after| ("post_logout_redirect_uri", after));
                url.query_pairs_mut().append_pair("client_id", &self.client.id).extend_pairs(after);
                Reply::redirect(url.as_str())
            }
            (None, Some(after)) => Reply::redirect(after),
            // Not 200, which some gateways would take for an allow.
            (None, None) => Reply::new(401, "text/plain; charset=utf-8", "You are signed out.\n".into()),
        };
        reply.headers.extend(self.jar.names_in(request).take(64).map(|name| self.jar.clear(name, request)));
        Ok(reply)
    }

    /// The provider takes only callbacks that were registered, so a forged `Host` leads nowhere.
    fn callback_url(&self, request: &Request) -> Result<Url, Denial> {
        let scheme = if self.jar.is_secure(request) { "https" } else { "http" };
        let url = Url::parse(&format!("{scheme}://{}{}", request.authority, self.callback_path));
        url.map_err(|_| Denial::bad_request("the host is not valid"))
    }
}

/// Not a 401: that would send the browser to sign in again, round and round.
fn failed(why: &str) -> Denial {
    let denial = Denial::new(Code::InvalidCredentials, format_args!("sign-in failed: {why}")).status(403);
    denial.message("Sign-in did not succeed. Go back to the page you wanted and try again.")
}

fn denial(provider_error: ProviderError) -> Denial {
    match provider_error {
        ProviderError::Refused(why) => failed(&why),
        ProviderError::Unavailable(why) => {
            Denial::new(Code::KeysUnavailable, format_args!("sign-in failed: {why}"))
        }
    }
}
