//! Signing out: here, and then at the provider.

use url::Url;

use super::addresses::EndSession;
use super::client::MAX_PROVIDER_WAIT;
use super::cookie::{Cookie, PART_BYTES};
use super::seal::Purpose;
use super::session::Session;
use super::{Oidc, advice};
use crate::decision::{Code, Denial, Reply};
use crate::identity::{Rejection, is_cross_site};
use crate::request::{Pair, Request};

/// Servers commonly take URLs of 8 KiB, and this fits in two cookies.
const MAX_HINT_BYTES: usize = PART_BYTES * 2 * 3 / 4 - 100;

impl Oidc {
    pub(super) async fn sign_out(&self, request: &Request) -> Result<Reply, Denial> {
        let again = || advice::link("Sign out", &self.addresses.sign_out_path);
        if is_cross_site(request, &self.trusted_origins) {
            let denial =
                Denial::new(Code::PolicyDenied, "a page of another origin tried to sign the user out");
            return Err(denial
                .message("Another site asked to sign you out. Follow the link if you want to.")
                .link(again()));
        }
        // The cookie stays, since nothing else could end the session later.
        let session = self.end_session(request).await.map_err(|denial| {
            denial
                .message("You are still signed in, because the session store does not answer. Try again.")
                .link(again())
        })?;
        if let Some(token) = &session.refresh_token {
            let _ = tokio::time::timeout_at(request.wait_until(MAX_PROVIDER_WAIT), self.client.revoke(token))
                .await;
        }
        let hint = session.id_token.or_else(|| self.hint_cookie(request).open(Purpose::IdToken));
        let mut reply = match (self.end_session_url(), &self.addresses.after_sign_out) {
            (Some(url), _) => Reply::redirect(self.with_parameters(url, hint).as_str()),
            (None, Some(after)) => Reply::redirect(after),
            // Not 200, which some gateways would take for an allow.
            (None, None) => {
                let link = advice::link("Sign in again", "/").html();
                Reply::page(401, "Signed out", &format!("<p>You are signed out.</p>\n<p>{link}</p>\n"))
            }
        };
        reply.headers.extend(self.jar.session(request).clear());
        reply.headers.extend(self.hint_cookie(request).clear());
        Ok(reply)
    }

    /// Keeps the ID token in a cookie that only a sign-out is sent, so that no other request grows by it.
    pub(super) fn keep_hint(&self, id_token: &str, request: &Request) -> Result<Vec<Pair>, Denial> {
        let cookie = self.hint_cookie(request);
        Ok(match self.end_session_url() {
            None => Vec::new(),
            Some(_) if id_token.len() > MAX_HINT_BYTES => vec![cookie.expire(&cookie.name)],
            Some(_) => cookie.set(&self.jar.seal(Purpose::IdToken, &id_token, request)?, self.max_age),
        })
    }

    /// Gives the session that it ended, which is empty if there was none.
    async fn end_session(&self, request: &Request) -> Result<Session, Denial> {
        let Some((store, ticket)) = self.store.as_ref().zip(self.ticket(request)) else {
            return Ok(self.jar.session(request).open(Purpose::Session).unwrap_or_default());
        };
        let session = match store.load(&ticket, request).await {
            Err(Rejection::Refused(denial)) if denial.status >= 500 => return Err(denial),
            loaded => loaded.unwrap_or_default(),
        };
        store.delete(&ticket, request).await.map(|()| session)
    }

    fn hint_cookie<'a>(&'a self, request: &'a Request) -> Cookie<'a> {
        self.jar.cookie("~id", &self.addresses.sign_out_path, request)
    }

    fn end_session_url(&self) -> Option<Url> {
        match &self.addresses.end_session {
            EndSession::Discovered => self.client.endpoint(|provider| &provider.end_session),
            EndSession::At(url) => Some(url.clone()),
            EndSession::None => None,
        }
    }

    /// Those of RP-Initiated Logout, but for any that the URL has already.
    fn with_parameters(&self, mut url: Url, hint: Option<String>) -> Url {
        let parameters = [
            ("client_id", Some(self.client.auth.id.as_str())),
            ("post_logout_redirect_uri", self.addresses.after_sign_out.as_deref()),
            ("id_token_hint", hint.as_deref().filter(|hint| hint.len() <= MAX_HINT_BYTES)),
        ];
        for (name, value) in parameters {
            if let Some(value) = value.filter(|_| url.query_pairs().all(|(known, _)| known != name)) {
                url.query_pairs_mut().append_pair(name, value);
            }
        }
        url
    }
}
