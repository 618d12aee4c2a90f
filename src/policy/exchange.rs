//! `token_exchange` on a host or a route, and the settings that it cannot go with.

use std::sync::Arc;

use super::Route;
use crate::identity::{Authenticator, TokenExchange, TokenExchangeSettings};
use crate::load::ConfigContext;

pub fn compile<'a>(
    settings: &Option<TokenExchangeSettings>,
    authenticators: impl Iterator<Item = &'a Arc<dyn Authenticator>>,
    cx: &ConfigContext,
) -> Option<Arc<TokenExchange>> {
    let (settings, cx) = (settings.as_ref()?, cx.key("token_exchange"));
    // An empty list may be one whose authenticators have mistakes of their own.
    if authenticators.map(|each| each.has_access_token()).max() == Some(false) {
        cx.error(
            "no caller here has a token to exchange",
            "authenticate with `jwt` or `introspection`, or with `oidc` and a `session_store`",
        );
    }
    TokenExchange::compile(settings, &cx)
}

pub fn check_one_authorization(route: &Route, cx: &ConfigContext) {
    if route.upstream_token.as_ref().is_some_and(|token| token.header == "authorization")
        && route.token_exchange.is_some()
    {
        cx.key("upstream_token")
            .key("header")
            .error("`token_exchange` sets `authorization` too", "send the upstream token in another header");
    }
}
