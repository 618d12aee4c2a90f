//! From a request's cookie to its caller, and from a new session to its cookie.

use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;

use super::cookie::{MAX_PARTS, PART_BYTES};
use super::renewal::Renewer;
use super::seal::Purpose;
use super::session::Session;
use super::settings::ForwardToken;
use super::store::{self, Ticket};
use super::{Oidc, advice};
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::identity::source::refuse_cross_site_write;
use crate::identity::{CredentialLocation, Identity, Rejection};
use crate::request::{Pair, Principal, Request};

/// A session as requests need it, until it must be renewed.
pub struct Opened {
    principal: Arc<Principal>,
    access_token: Option<ByteString>,
    forwarded: Option<ByteString>,
    ticket: Option<Ticket>,
}

impl Oidc {
    pub(super) async fn identify(&self, request: &Request) -> Result<Identity, Rejection> {
        let cookie = self.jar.session(request);
        let sealed = cookie.value().ok_or(Rejection::Absent)?;
        if let Err(Rejection::Refused(denial)) = refuse_cross_site_write(request, &self.trusted_origins) {
            return Err(Rejection::Refused(
                denial.link(advice::link("Go to this site, and do it from there", "/")),
            ));
        }
        let key = Digester::new().field(&request.authority).field(&sealed).finish();
        let known = self.opened.get(&key, |opened| opened.principal.time_left() != Some(Duration::ZERO));
        let (opened, client_headers) = match known {
            Some(opened) => {
                if let Some((store, ticket)) = self.store.as_ref().zip(opened.ticket.as_ref()) {
                    Box::pin(store.confirm(ticket, request)).await?;
                }
                (opened, Vec::new())
            }
            None => Box::pin(self.resume(&sealed, key, request)).await?,
        };
        let places = cookie.family().map(|(name, _)| CredentialLocation::Cookie(name.into())).collect();
        Ok(Identity {
            client_headers,
            access_token: opened.access_token.clone(),
            forwarded: opened.forwarded.clone(),
            ..Identity::new(opened.principal.clone(), places)
        })
    }

    pub(super) fn ticket(&self, request: &Request) -> Option<Ticket> {
        self.store.as_ref().and_then(|_| self.jar.session(request).open(Purpose::Ticket))
    }

    /// The cookies for a session that the browser does not have yet. `lost` is for a store.
    pub(super) async fn keep(
        &self,
        session: &Session,
        lost: Option<u8>,
        request: &Request,
    ) -> Result<Vec<Pair>, Denial> {
        let cookie = self.jar.session(request);
        if let Some(store) = &self.store {
            let ticket = store.create(None, session, lost.unwrap_or(0), request).await?;
            return self.ticket_cookie(&ticket, request);
        }
        let mut session = session.clone();
        let hint = session.id_token.take_if(|_| self.forward != Some(ForwardToken::Id));
        let sealed = self.jar.seal(Purpose::Session, &session, request)?;
        if sealed.len() > PART_BYTES * MAX_PARTS {
            let why = "the session does not fit in its cookies; set `session_store`, or ask the provider for fewer claims";
            return Err(Denial::new(Code::PolicyDenied, why).message(
                "Your account has more groups or roles than this site can keep. Give its administrator the request below.",
            ));
        }
        let mut headers = cookie.set(&sealed, self.max_age);
        if let Some(hint) = hint {
            headers.extend(self.keep_hint(&hint, request)?);
        }
        Ok(headers)
    }

    fn ticket_cookie(&self, ticket: &Ticket, request: &Request) -> Result<Vec<Pair>, Denial> {
        Ok(self.jar.session(request).set(&self.jar.seal(Purpose::Ticket, ticket, request)?, self.max_age))
    }

    /// Opens the session, and renews it if it must. The headers replace the cookie.
    async fn resume(
        &self,
        sealed: &str,
        key: Digest,
        request: &Request,
    ) -> Result<(Arc<Opened>, Vec<Pair>), Rejection> {
        let stored = self.store.clone().zip(self.ticket(request));
        let mut session: Session = match &stored {
            Some((store, ticket)) => store.load(ticket, request).await?,
            None => self.jar.open(Purpose::Session, sealed, request).ok_or_else(|| {
                Rejection::invalid(
                    "the session cookie cannot be read: it is damaged, another host's, or its key is gone",
                )
            })?,
        };
        if session.is_over(self.max_age) {
            return Err(Rejection::invalid("the session has reached its maximum age"));
        }
        if self.outlives_tokens && session.refresh_token.is_none() {
            session.renew_at = u64::MAX;
        }
        // A cookie from before the store moves into it, on the provider's word that it was not ended meanwhile.
        let must_move = self.store.is_some() && stored.is_none() && session.refresh_token.is_some();
        let lacks_token = self.forward.is_some() && self.token_to_forward(&session).is_none();
        let mut headers = Vec::new();
        if !session.is_current() || must_move || lacks_token {
            let renewer =
                Renewer { client: self.client.clone(), shared: self.shared.clone(), stored: stored.clone() };
            // All the requests that carry one cookie move it to the same place.
            let origin = Digester::new().field("moved").optional(session.refresh_token.as_ref()).finish();
            session = self.renewals.renew(session, &renewer, request).await?;
            match (&stored, &self.store) {
                (Some((store, ticket)), _) => {
                    store.replace(ticket, &session, request.wait_until(store::TIMEOUT)).await?
                }
                (None, Some(store)) => {
                    let ticket =
                        store.create(Some(origin), &session, 0, request).await.map_err(Rejection::Refused)?;
                    store.confirm(&ticket, request).await?;
                    headers = self.ticket_cookie(&ticket, request).map_err(Rejection::Refused)?;
                }
                (None, None) => {
                    headers = self.keep(&session, None, request).await.map_err(Rejection::Refused)?
                }
            }
        }
        let opened = Arc::new(Opened {
            principal: Arc::new(session.principal(self.name.clone(), self.max_age)?),
            access_token: session
                .access_token
                .as_deref()
                .filter(|_| self.client.keeps_access_token)
                .map(Into::into),
            forwarded: self.token_to_forward(&session).map(|token| format!("Bearer {token}").into()),
            ticket: stored.map(|(_, ticket)| ticket),
        });
        if headers.is_empty() {
            self.opened.insert(key, opened.clone(), session.bytes());
        }
        Ok((opened, headers))
    }

    fn token_to_forward<'s>(&self, session: &'s Session) -> Option<&'s str> {
        match self.forward? {
            ForwardToken::Access => session.access_token.as_deref(),
            ForwardToken::Id => session.id_token.as_deref(),
        }
    }
}
