//! Forward authentication: a GET whose status is the verdict.

use std::collections::HashMap;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use crate::backend::client::Exchange;
use crate::backend::{BackendRequest, BackendResponse, BackendSettings, PolicyBackend};
use crate::load::ConfigContext;
use crate::outbound::{Call, CallError};

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct RelaySettings {
    /// A redirect is a denial, and the client gets it.
    pub redirect: bool,
    /// The client gets a denial's body.
    body: bool,
}

pub struct Status {
    relay: RelaySettings,
    /// The service's statuses that deny, each with the client's.
    denials: HashMap<u16, u16>,
}

impl Status {
    pub fn compile(settings: &BackendSettings, cx: &ConfigContext) -> Self {
        if settings.send.body {
            cx.key("send")
                .key("body")
                .error("the `status` protocol sends no body", "remove it, or use `webhook`");
        }
        if settings.signing_secret_file.is_some() {
            let cause = "a signature covers the body, and the `status` protocol sends none";
            cx.key("signing_secret_file").error(cause, "use `bearer_token_file` or mTLS");
        }
        let sends_authorization =
            settings.send.headers.iter().any(|name| name.eq_ignore_ascii_case("authorization"));
        if sends_authorization && settings.bearer_token_file.is_some() {
            let cause = "this token would replace the client's `authorization`, and be judged in its place";
            cx.key("bearer_token_file")
                .error(cause, "use mTLS, or take `authorization` out of `send.headers`");
        }
        let has_user = |url: Url| !url.username().is_empty() || url.password().is_some();
        if sends_authorization && Url::parse(settings.url.as_deref().unwrap_or_default()).is_ok_and(has_user)
        {
            let cause = "a client with no `authorization` would be judged as the user in this URL";
            cx.key("url").error(cause, "use mTLS, or take `authorization` out of `send.headers`");
        }
        let relay = settings.relay.unwrap_or_default();
        let redirects = [301, 302, 303, 307, 308].into_iter().filter(|_| relay.redirect);
        let mut denials: HashMap<_, _> = redirects.chain([401, 403]).map(|status| (status, status)).collect();
        for (theirs, ours) in &settings.deny_on {
            match theirs.parse() {
                Ok(theirs @ 300..600) if (400..600).contains(ours) => {
                    denials.insert(theirs, *ours);
                }
                _ => cx.key("deny_on").key(theirs).error(
                    "this does not map a status to a denial",
                    "map a status from 300 to 599 to one from 400 to 599, such as `404: 403`",
                ),
            }
        }
        Self { relay, denials }
    }
}

#[async_trait]
impl PolicyBackend for Status {
    /// The port and the final slash are the client's choice, so an allow must also hold without them.
    async fn call(
        &self,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let (host, path, uri): (&str, &str, String) = (&request.host, &request.encoded_path, request.uri());
        let answer = self.ask(host, &uri, request, exchange).await?;
        let split = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
        let bare_host = split.map_or(host, |(name, _)| name);
        let bare_path = path.strip_suffix('/').filter(|bare| !bare.is_empty()).unwrap_or(path);
        if !answer.allowed || (bare_host, bare_path) == (host, path) {
            return Ok(answer);
        }
        let bare_uri = format!("{bare_path}{}", &uri[path.len()..]);
        let second = self.ask(bare_host, &bare_uri, request, exchange).await?;
        Ok(if second.allowed { answer } else { second })
    }
}

impl Status {
    async fn ask(
        &self,
        host: &str,
        uri: &str,
        request: &BackendRequest,
        exchange: &Exchange<'_>,
    ) -> Result<BackendResponse, CallError> {
        let mut call = Call::get(exchange.url());
        for (name, value) in request.headers.iter().chain(&request.identity_headers) {
            call.header(name, value)?;
        }
        // Set last, so that no header of the client's can stand in for them.
        call.header("x-forwarded-method", &request.method)?;
        call.header("x-forwarded-proto", &request.scheme)?;
        call.header("x-forwarded-host", host)?;
        call.header("x-forwarded-uri", uri)?;
        if let Some(sni) = &request.sni {
            call.header("x-doorward-sni", sni)?;
        }
        call.headers.remove("x-forwarded-for");
        if let Some(ip) = request.source_ip() {
            call.header("x-forwarded-for", &ip)?;
        }

        let response = exchange.send(call).await?;
        let mut answer =
            BackendResponse::verdict(response.status.is_success()).with_headers(response.header_pairs());
        if answer.allowed {
            return Ok(BackendResponse { metadata: response.header_pairs(), ..answer });
        }
        let status = self.denials.get(&response.status.as_u16());
        answer.status = Some(*status.ok_or_else(|| CallError::status(response.status))?);
        answer.body = (self.relay.body && !response.body.is_empty())
            .then(|| String::from_utf8_lossy(&response.body).into());
        Ok(answer)
    }
}
