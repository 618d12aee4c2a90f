//! The upstream's `authorization`: an exchanged token, or the one that a session forwards.

use std::time::Duration;

use bytestring::ByteString;

use super::check::Check;
use super::observer::Event;
use crate::decision::{Cause, Code, Denial};
use crate::identity::CredentialLocation;

const HEADER: &str = "authorization";

impl Check<'_> {
    pub(super) async fn exchange_token(&mut self) -> Result<(), Denial> {
        let Some(exchange) = &self.state.route.token_exchange else { return Ok(()) };
        let token = self.state.identity.as_ref().and_then(|identity| identity.access_token.as_ref());
        let is_stubbed = self
            .env
            .simulation
            .is_some_and(|simulation| simulation.claims.is_some() || simulation.stubs.is_some());
        let value = match token {
            // Whatever the client put there is not for this upstream.
            None => None,
            Some(_) if is_stubbed => Some("Bearer EXCHANGED".into()),
            Some(token) => {
                let exchanged = Box::pin(exchange.authorization(token, self.state.request)).await;
                Some(exchanged.map_err(|denial| self.blame_expiry(denial))?)
            }
        };
        if value.is_some() {
            self.record.observe(Event::TokenExchanged { target: &exchange.target, is_stubbed });
        }
        self.set_authorization(value);
        Ok(())
    }

    /// After any wait for a person, so that the token is fresh.
    pub(super) async fn pass_token(&mut self) -> Result<(), Denial> {
        if self.state.route.token_exchange.is_some() {
            let may_have_waited = self.record.reached_gate && self.env.simulation.is_none();
            return if may_have_waited { self.exchange_token().await } else { Ok(()) };
        }
        let identity = self.state.identity.as_ref();
        let forwarded = identity.and_then(|identity| identity.forwarded.clone());
        // An upstream that is used to the provider's token there must not get one that nobody checked.
        let place = CredentialLocation::Header(ByteString::from_static(HEADER));
        let replaces = self.state.route.chain.members().any(|member| member.forwards_token())
            && !identity.is_some_and(|identity| identity.credentials().contains(&place));
        if replaces && !self.edits.set.iter().any(|(name, _)| name == HEADER) {
            self.set_authorization(forwarded);
        }
        Ok(())
    }

    /// `clock_skew` lets in a token that the provider knows to have ended. Only a 401 makes a client renew it.
    fn blame_expiry(&self, denial: Denial) -> Denial {
        let time_left = self.state.identity.as_ref().and_then(|identity| identity.principal().time_left());
        if denial.code != Code::PolicyDenied || time_left != Some(Duration::ZERO) {
            return denial;
        }
        Denial::new(Code::InvalidCredentials, format_args!("the token has expired; {}", denial.why))
            .because(Cause::Expired)
    }

    fn set_authorization(&mut self, value: Option<ByteString>) {
        self.edits.set.retain(|(name, _)| name != HEADER);
        self.edits.remove.retain(|name| name != HEADER);
        match value {
            Some(value) => self.edits.set.push((ByteString::from_static(HEADER), value)),
            None => self.edits.remove.push(ByteString::from_static(HEADER)),
        }
    }
}
