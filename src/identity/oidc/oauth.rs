//! Fits the OAuth crate to the shared transport, and to responses that carry an ID token.

use std::future::Future;
use std::pin::Pin;
use std::time::Duration;

use oauth2::basic::{
    BasicErrorResponse, BasicRevocationErrorResponse, BasicTokenIntrospectionResponse, BasicTokenType,
};
use oauth2::{
    AsyncHttpClient, EndpointNotSet, EndpointSet, ExtraTokenFields, HttpRequest, HttpResponse,
    RequestTokenError, StandardRevocableToken, StandardTokenResponse,
};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::outbound::{Call, CallError, ErrorKind, Transport};

pub const CALL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Deserialize, Serialize)]
pub struct IdToken {
    pub id_token: Option<String>,
}

impl ExtraTokenFields for IdToken {}

pub type Tokens = StandardTokenResponse<IdToken, BasicTokenType>;
pub type OAuth<Auth = EndpointSet, Token = EndpointSet> = oauth2::Client<
    BasicErrorResponse,
    Tokens,
    BasicTokenIntrospectionResponse,
    StandardRevocableToken,
    BasicRevocationErrorResponse,
    Auth,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    Token,
>;

/// Why the provider gave no session.
#[derive(Clone)]
pub enum ProviderError {
    Refused(String),
    Unavailable(String),
}

pub fn provider_error(error: RequestTokenError<CallError, BasicErrorResponse>) -> ProviderError {
    match error {
        RequestTokenError::ServerResponse(response) => {
            ProviderError::Refused(format!("the provider said {}", response.error()))
        }
        RequestTokenError::Request(failure) => ProviderError::Unavailable(failure.to_string()),
        _ => ProviderError::Unavailable("the provider's answer is not a token response".into()),
    }
}

/// Carries the OAuth crate's requests over the shared transport, with its limits.
pub struct Http {
    pub transport: Transport,
    /// Called in place of the URL that the crate names.
    pub fixed_url: Option<Url>,
}

impl Http {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, CallError> {
        let (head, body) = request.into_parts();
        let url = self
            .fixed_url
            .clone()
            .or_else(|| Url::parse(&head.uri.to_string()).ok())
            .ok_or_else(|| CallError::new(ErrorKind::Unsendable, "a bad URL"))?;
        let call = Call { method: head.method, url, headers: head.headers, body: body.into() };
        let reply = self.transport.send_within(CALL_TIMEOUT, call).await?;
        if reply.status.is_server_error() || reply.status == 429 {
            return Err(CallError::status(reply.status));
        }
        let mut response = HttpResponse::new(reply.body.into());
        (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
        Ok(response)
    }
}

impl<'c> AsyncHttpClient<'c> for Http {
    type Error = CallError;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, CallError>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}
