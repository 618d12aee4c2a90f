//! The OAuth client: what is asked of the provider, and the checks on what it answers.

use std::time::UNIX_EPOCH;

use oauth2::{
    AuthType, AuthUrl, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointNotSet,
    PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RefreshToken, RevocationUrl, Scope, TokenResponse,
    TokenUrl,
};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::OidcSettings;
use super::oauth::{CALL_TIMEOUT, Http, OAuth, ProviderError, Tokens, provider_error};
use super::session::{Session, now};
use crate::decision::Code;
use crate::identity::Rejection;
use crate::identity::jwt::claims::{self, Claims};
use crate::identity::jwt::{JwtSettings, Provider, Verifier};
use crate::load::{ConfigContext, List};
use crate::outbound::{Call, CallError, ErrorKind};
use crate::request::Request;

/// For a provider that does not say how long its tokens last.
const DEFAULT_LIFETIME: u64 = 300;
const OWN_PARAMETERS: [&str; 9] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

pub struct Client {
    pub id: String,
    secret: Option<SecretString>,
    scopes: Vec<String>,
    parameters: Vec<(String, String)>,
    userinfo: bool,
    pub verifier: Verifier,
    http: Http,
}

/// What the browser holds while the user is at the provider. The names are the cookie's format.
#[derive(Deserialize, Serialize)]
pub struct AuthorizationRequest {
    #[serde(rename = "state")]
    pub state: String,
    #[serde(rename = "nonce")]
    nonce: String,
    #[serde(rename = "verifier")]
    verifier: String,
}

impl Client {
    pub fn compile(name: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        let secret =
            cx.optional("client_secret_file", &settings.client_secret_file, |path, cx| cx.secret(path));
        let id_tokens = JwtSettings {
            issuer: List(vec![settings.issuer.clone()]),
            audience: List(vec![settings.client_id.clone()]),
            discovery_url: settings.discovery_url.clone(),
            tls: settings.tls.clone(),
            proxy: settings.proxy.clone(),
            insecure_http: settings.insecure_http,
            ..JwtSettings::default()
        };
        let verifier = Verifier::compile(name, &id_tokens, cx)?;
        let mut scopes = settings
            .scopes
            .as_ref()
            .map_or_else(|| vec!["profile".into(), "email".into()], |scopes| scopes.to_vec());
        scopes.retain(|scope| scope != "openid");
        scopes.insert(0, "openid".into());
        let http = Http { transport: verifier.keys.transport()?.clone(), fixed_url: None };
        Some(Self {
            id: settings.client_id.clone(),
            secret: secret?,
            scopes,
            parameters: parameters(settings, &cx.key("parameters")),
            userinfo: settings.userinfo,
            verifier,
            http,
        })
    }

    pub fn endpoint(&self, pick: impl FnOnce(&Provider) -> &Option<Url>) -> Option<Url> {
        pick(self.verifier.keys.current().provider.as_ref()?).clone()
    }

    pub fn authorize(&self, callback: Url) -> Result<(Url, AuthorizationRequest), ProviderError> {
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let nonce = CsrfToken::new_random().into_secret();
        let oauth = self.oauth()?.set_redirect_uri(RedirectUrl::from_url(callback));
        let request = oauth
            .authorize_url(CsrfToken::new_random)
            .add_scopes(self.scopes.iter().cloned().map(Scope::new))
            .add_extra_param("nonce", &nonce)
            .set_pkce_challenge(challenge);
        let (url, state) = self
            .parameters
            .iter()
            .fold(request, |request, (name, value)| request.add_extra_param(name, value))
            .url();
        Ok((
            url,
            AuthorizationRequest { state: state.into_secret(), nonce, verifier: verifier.into_secret() },
        ))
    }

    pub async fn redeem(
        &self,
        code: String,
        attempt: AuthorizationRequest,
        callback: Url,
    ) -> Result<Session, ProviderError> {
        let oauth = self.oauth()?.set_redirect_uri(RedirectUrl::from_url(callback));
        let exchange = oauth
            .exchange_code(AuthorizationCode::new(code))
            .set_pkce_verifier(PkceCodeVerifier::new(attempt.verifier));
        let tokens = exchange.request_async(&self.http).await.map_err(provider_error)?;
        let (claims, expires) = self
            .id_token(&tokens)
            .await?
            .ok_or_else(|| ProviderError::Refused("the provider sent no ID token".into()))?;
        if claims.get("nonce").is_none_or(|nonce| *nonce != attempt.nonce) {
            return Err(ProviderError::Refused("the ID token is from another sign-in (`nonce`)".into()));
        }
        claims::subject(&claims, "sub").map_err(|error| ProviderError::Refused(error.to_string()))?;
        let mut session = Session { claims, started: now(), ..Session::default() };
        session.claims.entry("scope").or_insert_with(|| self.scopes.join(" ").into());
        self.complete(session, &tokens, expires).await
    }

    pub async fn refresh(&self, mut session: Session) -> Result<Session, ProviderError> {
        let (oauth, token) =
            (self.oauth()?, RefreshToken::new(session.refresh_token.clone().unwrap_or_default()));
        let tokens =
            oauth.exchange_refresh_token(&token).request_async(&self.http).await.map_err(provider_error)?;
        // What userinfo no longer says, such as a group, must not live on.
        session.claims.retain(|name, _| !session.from_userinfo.contains(name));
        let mut expires = u64::MAX;
        if let Some((mut claims, until)) = self.id_token(&tokens).await? {
            if claims.get("sub") != session.claims.get("sub") {
                return Err(ProviderError::Refused("the new ID token is another user's".into()));
            }
            // `iat` and `jti` stay those of the sign-in, so that a renewal cannot slip past a revocation.
            claims.retain(|name, _| !matches!(name.as_str(), "iat" | "jti"));
            let kept = ["iat", "jti", "scope"];
            claims.extend(kept.into_iter().filter_map(|name| session.claims.remove_entry(name)));
            (session.claims, expires) = (claims, until);
        }
        self.complete(session, &tokens, expires).await
    }

    /// Best effort: the session ends in the browser whatever the provider says.
    pub async fn revoke(&self, refresh_token: String) {
        let (Ok(oauth), Some(url)) = (self.oauth(), self.endpoint(|provider| &provider.revocation)) else {
            return;
        };
        // The crate insists on HTTPS here. Discovery has already applied our own rule, which allows loopback.
        let mut secure = url.clone();
        let _ = secure.set_scheme("https");
        let oauth = oauth.set_revocation_url(RevocationUrl::from_url(secure));
        let Ok(revocation) = oauth.revoke_token(RefreshToken::new(refresh_token).into()) else { return };
        let http = Http { transport: self.http.transport.clone(), fixed_url: Some(url) };
        if revocation.request_async(&http).await.is_err() {
            tracing::warn!(
                event = "sign_out_incomplete",
                why = "the provider did not revoke the refresh token"
            );
        }
    }

    async fn complete(
        &self,
        mut session: Session,
        tokens: &Tokens,
        id_token_expires: u64,
    ) -> Result<Session, ProviderError> {
        if self.userinfo {
            let mut extra = self
                .user_info(tokens.access_token().secret())
                .await
                .map_err(|failure| ProviderError::Unavailable(format!("userinfo: {failure}")))?;
            if extra.get("sub") != session.claims.get("sub") {
                return Err(ProviderError::Refused("userinfo describes another user".into()));
            }
            extra.retain(|name, _| {
                !matches!(name.as_str(), "sub" | "iss" | "aud" | "iat" | "jti" | "exp" | "scope")
            });
            session.from_userinfo = extra.keys().cloned().collect();
            session.claims.extend(extra);
        }
        if let Some(scopes) = tokens.scopes() {
            session.claims.insert(
                "scope".into(),
                scopes.iter().map(|scope| scope.as_str()).collect::<Vec<_>>().join(" ").into(),
            );
        }
        session.claims.retain(|name, _| !matches!(name.as_str(), "nonce" | "at_hash" | "c_hash"));
        session.refresh_token =
            tokens.refresh_token().map(|token| token.secret().clone()).or(session.refresh_token);
        let lifetime = tokens.expires_in().map_or(DEFAULT_LIFETIME, |lifetime| lifetime.as_secs());
        session.renew_at = now().saturating_add(lifetime).min(id_token_expires).max(now() + 1);
        Ok(session)
    }

    async fn id_token(&self, tokens: &Tokens) -> Result<Option<(Claims, u64)>, ProviderError> {
        let Some(token) = &tokens.extra_fields().id_token else { return Ok(None) };
        let verified =
            self.verifier.verify(token, &Request::default()).await.map_err(|rejection| match rejection {
                Rejection::Refused(denial) if denial.code == Code::KeysUnavailable => {
                    ProviderError::Unavailable(denial.why.clone())
                }
                Rejection::Refused(denial) | Rejection::Foreign(denial) => {
                    ProviderError::Refused(format!("ID token: {}", denial.why))
                }
                Rejection::Absent => ProviderError::Refused("the ID token is empty".into()),
            })?;
        if verified.claims.get("azp").is_some_and(|party| *party != self.id) {
            return Err(ProviderError::Refused("the ID token was issued to another client (`azp`)".into()));
        }
        Ok(Some((verified.claims, verified.expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())))
    }

    async fn user_info(&self, access_token: &str) -> Result<Claims, CallError> {
        let url = self
            .endpoint(|provider| &provider.userinfo)
            .ok_or_else(|| CallError::new(ErrorKind::BadReply, "the provider has no such endpoint"))?;
        let mut call = Call::get(url);
        call.header("authorization", &format!("Bearer {access_token}"))?;
        match self.http.transport.send_within(CALL_TIMEOUT, call).await?.json()? {
            Value::Object(claims) => Ok(claims),
            _ => Err(CallError::new(ErrorKind::BadReply, "the reply is not an object")),
        }
    }

    fn oauth(&self) -> Result<OAuth, ProviderError> {
        let keys = self.verifier.keys.current();
        let Some(Provider { authorization: Some(authorization), token: Some(token), secret_in_body, .. }) =
            &keys.provider
        else {
            return Err(ProviderError::Unavailable(
                "the provider's configuration has not been fetched, or lacks its endpoints".into(),
            ));
        };
        let client = OAuth::<EndpointNotSet, EndpointNotSet>::new(ClientId::new(self.id.clone()))
            .set_auth_uri(AuthUrl::from_url(authorization.clone()))
            .set_token_uri(TokenUrl::from_url(token.clone()))
            .set_auth_type(if *secret_in_body { AuthType::RequestBody } else { AuthType::BasicAuth });
        Ok(match &self.secret {
            Some(secret) => client.set_client_secret(ClientSecret::new(secret.expose_secret().into())),
            None => client,
        })
    }
}

fn parameters(settings: &OidcSettings, cx: &ConfigContext) -> Vec<(String, String)> {
    for name in settings.parameters.keys().filter(|name| OWN_PARAMETERS.contains(&name.as_str())) {
        cx.key(name).error(format!("`{name}` is part of the sign-in itself"), "remove it");
    }
    settings.parameters.clone().into_iter().collect()
}
