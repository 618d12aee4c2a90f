//! A sign-in: off to the provider, and back again.

use super::addresses::shorten;
use super::client::{MAX_PROVIDER_WAIT, ProviderError};
use super::login::{self, Login};
use super::session::{Session, now};
use super::settings::SameSite;
use super::{Oidc, advice};
use crate::decision::{Code, Denial, Reply, escape_html};
use crate::identity::Rejection;
use crate::request::{Pair, Request, query_pairs};

/// Sessions in a row that ended as soon as they began, after which another sign-in would be a loop.
const MAX_SESSIONS_LOST: u8 = 3;
/// nginx relays only a small page.
const MAX_RELAYED_ADDRESS_BYTES: usize = 2800;

impl Oidc {
    pub(super) fn begin_sign_in(&self, request: &Request) -> Result<Reply, Denial> {
        let lost = self.ticket(request).and_then(|ticket| ticket.lost_in_a_row());
        if lost >= Some(MAX_SESSIONS_LOST) {
            let why = "the session store keeps losing this browser's new sessions; do all replicas use the same one?";
            return Err(Denial::new(Code::StoreUnavailable, why)
                .message("Your session cannot be kept now. Try again in a minute."));
        }
        let (_, origin) = self.addresses.callback(&self.jar, request)?;
        self.send_to_provider(&(origin + &request.local_uri()), false, lost, request)
    }

    pub(super) async fn finish_sign_in(&self, request: &Request) -> Result<Reply, Denial> {
        let state = parameter("state", request).unwrap_or_default();
        let login = Login::find(&state, &self.jar, request);
        let return_to = match &login {
            Some(login) => login.return_to.clone(),
            None => login::address_in(&state, &self.jar, request)
                .unwrap_or_else(|| self.addresses.default_return.clone()),
        };
        let reply = match login.filter(|login| !login.is_stale()) {
            Some(login) => self.finish(login, request).await,
            None => self.recover(&state, &return_to, request).await,
        };
        let mut reply = reply.map_err(|denial| denial.link(advice::link("Try again", &return_to)))?;
        reply.headers.extend(Login::clear(&state, &self.jar, request));
        Ok(reply)
    }

    fn send_to_provider(
        &self,
        return_to: &str,
        is_retry: bool,
        lost: Option<u8>,
        request: &Request,
    ) -> Result<Reply, Denial> {
        let (callback, _) = self.addresses.callback(&self.jar, request)?;
        let state = login::new_state(return_to, is_retry, &self.jar, request)?;
        let (url, attempt) = self.client.authorize(callback, state).map_err(advice::of_provider)?;
        let return_to = shorten(return_to, login::max_return_bytes(request)).to_owned();
        let mut reply = Reply::redirect(url.as_str());
        reply.headers.extend(Login { attempt, return_to, began: now(), lost }.store(&self.jar, request)?);
        Ok(reply)
    }

    async fn finish(&self, login: Login, request: &Request) -> Result<Reply, Denial> {
        match self.redeem(&login, request).await {
            Ok(session) => {
                Ok(self.enter(&login.return_to, self.keep(&session, login.lost, request).await?, request))
            }
            Err(ProviderError::Stale(_)) if login::may_retry(&login.attempt.state) => {
                self.send_to_provider(&login.return_to, true, login.lost, request)
            }
            Err(error) => Err(advice::of_provider(error)),
        }
    }

    async fn redeem(&self, login: &Login, request: &Request) -> Result<Session, ProviderError> {
        if parameter("iss", request).is_some_and(|issuer| !self.client.verifier.issuers.contains(&issuer)) {
            return Err(ProviderError::Refused("the answer is from another provider".into()));
        }
        let code = parameter("code", request).ok_or_else(|| without_code(parameter("error", request)))?;
        let (callback, _) = self
            .addresses
            .callback(&self.jar, request)
            .map_err(|denial| ProviderError::Refused(denial.why.clone()))?;
        let redeemed = self.client.redeem(&code, &login.attempt, &callback);
        let late = |_| {
            ProviderError::Unavailable(
                "no answer before the gateway's deadline; raise its ext_authz timeout".into(),
            )
        };
        tokio::time::timeout_at(request.wait_until(MAX_PROVIDER_WAIT), redeemed).await.map_err(late)?
    }

    /// For a callback that is stale, repeated or unknown. Its code may be anybody's, and is never used.
    async fn recover(&self, state: &str, return_to: &str, request: &Request) -> Result<Reply, Denial> {
        match self.identify(request).await {
            Ok(identity) => Ok(self.enter(return_to, identity.client_headers, request)),
            Err(Rejection::Refused(denial)) if denial.status >= 500 => Err(denial),
            Err(_) if login::may_retry(state) => self.send_to_provider(return_to, true, None, request),
            Err(_) => Err(advice::without_cookie(self.jar.why_not_kept(request))),
        }
    }

    fn enter(&self, address: &str, cookies: Vec<Pair>, request: &Request) -> Reply {
        let mut reply = if self.jar.same_site == SameSite::Strict {
            // A redirect would still count as coming from the provider's site, and so lack the cookie.
            let max_bytes =
                if request.capabilities.answer_success { usize::MAX } else { MAX_RELAYED_ADDRESS_BYTES };
            let content = format!(
                "<meta http-equiv=\"refresh\" content=\"0;url={}\">\n<p>{}</p>\n",
                escape_html(shorten(address, max_bytes)),
                advice::link("Continue", address).html(),
            );
            Reply::page(200, "Signed in", &content).header("referrer-policy", "no-referrer")
        } else {
            Reply::redirect(address)
        };
        reply.headers.extend(cookies);
        reply
    }
}

fn parameter(wanted: &str, request: &Request) -> Option<String> {
    query_pairs(request.raw_query()).find(|(name, _)| name == wanted).map(|(_, value)| value.into_owned())
}

/// Only the standard's codes are named, since no value from a query may reach the log.
fn without_code(error: Option<String>) -> ProviderError {
    const KNOWN: [&str; 9] = [
        "access_denied",
        "consent_required",
        "interaction_required",
        "invalid_request",
        "invalid_scope",
        "login_required",
        "server_error",
        "unauthorized_client",
        "unsupported_response_type",
    ];
    match error.as_deref() {
        // Keycloak's word for a login page that was left open while another tab signed in.
        Some(error @ "temporarily_unavailable") => ProviderError::Stale(format!("the provider said {error}")),
        Some(error) if KNOWN.contains(&error) => ProviderError::Refused(format!("the provider said {error}")),
        _ => ProviderError::Refused(
            "the provider sent no code: the user declined, or the client is set up wrong".into(),
        ),
    }
}
