//! The OAuth client: what is asked of the provider, and the checks on what it answers.

use std::time::{Duration, UNIX_EPOCH};

use oauth2::basic::BasicClient;
use oauth2::{AuthUrl, ClientId, CsrfToken, PkceCodeChallenge, RedirectUrl, Scope};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::OidcSettings;
use super::session::{Session, now};
use super::settings::ForwardToken;
use crate::decision::Code;
use crate::identity::Rejection;
use crate::identity::jwt::claims::{self, Claims};
use crate::identity::jwt::{JwtSettings, Provider, Token, Verifier};
use crate::identity::oauth::{ClientAuth, ClientSettings, TokenReply, Tokens};
use crate::load::{ConfigContext, List};
use crate::outbound::{Call, CallError, ErrorKind, Response, Transport};
use crate::request::Request;

/// For all the calls of one check.
pub const MAX_PROVIDER_WAIT: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// For a provider that does not say how long its tokens last.
const DEFAULT_LIFETIME: u64 = 300;
/// A token that goes on to an upstream is renewed this much early, or by a quarter of its life if that is less.
const FORWARDING_MARGIN: u64 = 10;
/// These say whose session it is, and revocation and logout go by them.
const OWN_CLAIMS: [&str; 7] = ["sub", "iss", "aud", "iat", "jti", "exp", "sid"];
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

/// Why the provider gave no session.
#[derive(Clone)]
pub enum ProviderError {
    /// The code or refresh token is spent or too old, so a new sign-in may well succeed.
    Stale(String),
    Refused(String),
    Unavailable(String),
}

pub struct Client {
    pub auth: ClientAuth,
    scopes: Vec<String>,
    parameters: Vec<(String, String)>,
    userinfo: bool,
    access_token_claims: Vec<String>,
    pub keeps_access_token: bool,
    forwards_id_token: bool,
    pub verifier: Verifier,
    transport: Transport,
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
        let auth = ClientSettings {
            id: &settings.client_id,
            secret_file: &settings.client_secret_file,
            key_file: &settings.client_key_file,
            key_id: &settings.client_key_id,
            assertion_audience: &settings.client_assertion_audience,
        };
        let auth = ClientAuth::compile(auth, cx);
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
        Some(Self {
            scopes,
            parameters: parameters(settings, &cx.key("parameters")),
            userinfo: settings.userinfo,
            access_token_claims: access_token_claims(settings, &cx.key("access_token_claims")),
            keeps_access_token: settings.keeps_access_token(),
            forwards_id_token: settings.forward_token == Some(ForwardToken::Id),
            transport: verifier.keys.transport()?.clone(),
            verifier,
            auth: auth?,
        })
    }

    pub fn endpoint(&self, pick: impl FnOnce(&Provider) -> &Option<Url>) -> Option<Url> {
        pick(self.verifier.keys.current().provider.as_ref()?).clone()
    }

    pub fn authorize(
        &self,
        callback: Url,
        state: String,
    ) -> Result<(Url, AuthorizationRequest), ProviderError> {
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let nonce = CsrfToken::new_random().into_secret();
        let endpoint =
            self.endpoint(|provider| &provider.token).and(self.endpoint(|provider| &provider.authorization));
        let oauth = BasicClient::new(ClientId::new(self.auth.id.clone()))
            .set_auth_uri(AuthUrl::from_url(endpoint.ok_or_else(not_discovered)?))
            .set_redirect_uri(RedirectUrl::from_url(callback));
        let request = oauth
            .authorize_url(|| CsrfToken::new(state))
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
        code: &str,
        attempt: &AuthorizationRequest,
        callback: &Url,
    ) -> Result<Session, ProviderError> {
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", &attempt.verifier),
            ("redirect_uri", callback.as_str()),
        ];
        let tokens = self.tokens(&form).await?;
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
        self.complete(session, tokens, expires).await
    }

    pub async fn refresh(&self, mut session: Session) -> Result<Session, ProviderError> {
        let token = session.refresh_token.as_deref().unwrap_or_default();
        let tokens = self.tokens(&[("grant_type", "refresh_token"), ("refresh_token", token)]).await?;
        if self.forwards_id_token && tokens.id_token.is_none() {
            return Err(ProviderError::Refused("the provider sent no new ID token to forward".into()));
        }
        // What userinfo or the access token no longer says, such as a group, must not live on.
        let added = std::mem::take(&mut session.added_claims);
        session.claims.retain(|name, _| !added.contains(name));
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
        self.complete(session, tokens, expires).await
    }

    /// Best effort: the session ends in the browser whatever the provider says.
    pub async fn revoke(&self, refresh_token: &str) {
        let Some(url) = self.endpoint(|provider| &provider.revocation) else { return };
        let form = [("token", refresh_token), ("token_type_hint", "refresh_token")];
        if !self.post(Some(&url), &form).await.is_ok_and(|response| response.status.is_success()) {
            tracing::warn!(
                event = "sign_out_incomplete",
                why = "the provider did not revoke the refresh token"
            );
        }
    }

    async fn complete(
        &self,
        mut session: Session,
        tokens: Tokens,
        id_token_expires: u64,
    ) -> Result<Session, ProviderError> {
        let mut added = Claims::new();
        if self.userinfo {
            added = self
                .user_info(&tokens.access_token)
                .await
                .map_err(|failure| ProviderError::Unavailable(format!("userinfo: {failure}")))?;
            if claims::subject(&added, "sub").ok() != claims::subject(&session.claims, "sub").ok() {
                return Err(ProviderError::Refused("userinfo describes another user".into()));
            }
            added.retain(|name, _| !OWN_CLAIMS.contains(&name.as_str()) && name != "scope");
        }
        if !self.access_token_claims.is_empty() {
            // Like userinfo's reply it comes straight from the provider, and it is for another audience to verify.
            let token = Token::parse(&tokens.access_token).ok_or_else(|| {
                ProviderError::Refused(
                    "the access token is not a JWT, so it has no `access_token_claims`".into(),
                )
            })?;
            added
                .extend(token.claims.into_iter().filter(|(name, _)| self.access_token_claims.contains(name)));
        }
        session.added_claims = added.keys().cloned().collect();
        session.claims.extend(added);
        session.claims.extend(tokens.scopes.map(|scopes| ("scope".to_owned(), scopes.into())));
        session.claims.retain(|name, _| !matches!(name.as_str(), "nonce" | "at_hash" | "c_hash"));
        session.refresh_token = tokens.refresh_token.or(session.refresh_token);
        session.id_token = tokens.id_token.or(session.id_token);
        session.access_token = self.keeps_access_token.then_some(tokens.access_token);
        let now = now();
        let mut lifetime =
            tokens.expires_in.unwrap_or(DEFAULT_LIFETIME).min(id_token_expires.saturating_sub(now));
        if self.keeps_access_token || self.forwards_id_token {
            lifetime -= FORWARDING_MARGIN.min(lifetime / 4);
        }
        session.renew_at = now.saturating_add(lifetime.max(1));
        Ok(session)
    }

    async fn id_token(&self, tokens: &Tokens) -> Result<Option<(Claims, u64)>, ProviderError> {
        let Some(token) = &tokens.id_token else { return Ok(None) };
        let verified =
            self.verifier.verify(token, &Request::default()).await.map_err(|rejection| match rejection {
                Rejection::Refused(denial) if denial.code == Code::KeysUnavailable => {
                    ProviderError::Unavailable(denial.why.clone())
                }
                Rejection::Refused(denial) | Rejection::Foreign(denial) | Rejection::Denied(denial) => {
                    ProviderError::Refused(format!("ID token: {}", denial.why))
                }
                Rejection::Absent => ProviderError::Refused("the ID token is empty".into()),
            })?;
        if verified.claims.get("azp").is_some_and(|party| *party != self.auth.id) {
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
        match self.transport.follow_within(CALL_TIMEOUT, call).await?.json()? {
            Value::Object(claims) => Ok(claims),
            _ => Err(CallError::new(ErrorKind::BadReply, "the reply is not an object")),
        }
    }

    async fn tokens(&self, form: &[(&str, &str)]) -> Result<Tokens, ProviderError> {
        match TokenReply::read(self.post(None, form).await?).map_err(unavailable)? {
            TokenReply::Issued(tokens) => Ok(tokens),
            TokenReply::Refused(error) => {
                let why = format!("the provider said {error}");
                Err(if error == "invalid_grant" {
                    ProviderError::Stale(why)
                } else {
                    ProviderError::Refused(why)
                })
            }
        }
    }

    /// To the token endpoint, unless `url` is given.
    async fn post(&self, url: Option<&Url>, form: &[(&str, &str)]) -> Result<Response, ProviderError> {
        let keys = self.verifier.keys.current();
        let Some(Provider { token: Some(token), secret_in_body, .. }) = &keys.provider else {
            return Err(not_discovered());
        };
        let call = self.auth.post(url.unwrap_or(token), token, *secret_in_body, form).map_err(unavailable)?;
        self.transport.follow_within(CALL_TIMEOUT, call).await.map_err(unavailable)
    }
}

fn unavailable(failure: CallError) -> ProviderError {
    ProviderError::Unavailable(failure.to_string())
}

fn not_discovered() -> ProviderError {
    ProviderError::Unavailable(
        "the provider's configuration has not been fetched, or lacks its endpoints; \
         one on plain HTTP counts only with `insecure_http: true`"
            .into(),
    )
}

fn access_token_claims(settings: &OidcSettings, cx: &ConfigContext) -> Vec<String> {
    cx.each(&settings.access_token_claims, |name, cx| {
        if OWN_CLAIMS.contains(&name.as_str()) {
            return cx.fail(format!("`{name}` comes from the ID token alone"), "remove it");
        }
        Some(name.clone())
    })
}

fn parameters(settings: &OidcSettings, cx: &ConfigContext) -> Vec<(String, String)> {
    for name in settings.parameters.keys().filter(|name| OWN_PARAMETERS.contains(&name.as_str())) {
        cx.key(name).error(format!("`{name}` is part of the sign-in itself"), "remove it");
    }
    settings.parameters.clone().into_iter().collect()
}
