//! Browser sign-in at an OpenID provider. The session lives in an encrypted cookie, so any replica serves it.

mod client;
mod cookie;
mod flow;
mod oauth;
mod renewal;
mod session;
mod settings;
mod shared;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytestring::ByteString;

pub use settings::OidcSettings;

use super::cache::CredentialCache;
use super::source::{origins, refuse_cross_site_write};
use super::{Authenticator, CredentialLocation, CredentialSet, Identity, KeyState, Rejection};
use crate::decision::{Denial, Reply};
use crate::digest::Digester;
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::RedisStore;
use crate::request::{Principal, Request};
use client::Client;
use cookie::CookieJar;
use renewal::Renewals;
use session::Session;
use shared::SharedRenewals;

pub struct Oidc {
    name: ByteString,
    client: Arc<Client>,
    jar: Arc<CookieJar>,
    callback_path: String,
    sign_out_path: String,
    after_sign_out: Option<String>,
    trusted_origins: Vec<String>,
    max_age: Duration,
    renewals: Arc<Renewals>,
    shared: Option<Arc<SharedRenewals>>,
    opened: Arc<CredentialCache<Arc<Principal>>>,
}

impl Oidc {
    pub fn compile(name: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        let path = |key, written: &Option<String>, default: &str| {
            let path = written.as_deref().unwrap_or(default);
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte);
            if !path.starts_with('/')
                || path.ends_with('/')
                || path.contains("//")
                || !path.bytes().all(is_plain)
            {
                cx.key(key)
                    .error(format!("{path:?} is not a plain path"), format!("write one like {default}"));
            }
            path.to_owned()
        };
        let is_web_url =
            |url: &String| url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        if !settings.after_sign_out_url.iter().all(is_web_url) {
            cx.key("after_sign_out_url").error("this is not an HTTP URL", "write https://HOST/PATH");
        }
        let callback_path = path("callback_path", &settings.callback_path, "/oauth2/callback");
        let sign_out_path = path("sign_out_path", &settings.sign_out_path, "/oauth2/sign_out");
        if callback_path == sign_out_path {
            cx.error("`callback_path` and `sign_out_path` are the same", "change one");
        }
        let max_age =
            cx.period("max_session_age", settings.max_session_age, Duration::from_secs(90 * 86_400));
        let (client, jar) = (Client::compile(name, settings, cx), CookieJar::compile(name, settings, cx));
        let store = cx.optional("refresh_store", &settings.refresh_store, |url, cx| {
            let store = RedisStore::compile("refresh_store", url, cx)?;
            Some(cx.reuse(Fingerprint::of(url), || store))
        });
        let (jar, made_from) = (Arc::new(jar?), Fingerprint::of(&(name, settings)));
        Some(Self {
            name: name.into(),
            callback_path,
            sign_out_path,
            after_sign_out: settings.after_sign_out_url.clone(),
            trusted_origins: origins(&settings.trusted_origins, &cx.key("trusted_origins")),
            max_age: max_age.unwrap_or(Duration::from_secs(12 * 3600)),
            renewals: cx.reuse(made_from.clone(), || Renewals::new(cx)),
            shared: store?.map(|store| Arc::new(SharedRenewals { store, jar: jar.clone() })),
            opened: CredentialCache::compile(
                name,
                made_from.and(jar.keys_digest.0),
                None,
                Duration::from_secs(3600),
                cx,
            ),
            client: Arc::new(client?),
            jar,
        })
    }

    /// Opens the cookie, and renews the session if its tokens have run out.
    async fn resume(&self, sealed: &str, request: &Request) -> Result<(Session, bool), Rejection> {
        let session: Session = self.jar.open(cookie::SESSION, sealed, request).ok_or_else(|| {
            Rejection::invalid(
                "the session cookie cannot be read: it is damaged, another host's, or its key is gone",
            )
        })?;
        if session.is_over(self.max_age) {
            return Err(Rejection::invalid("the session has reached its maximum age"));
        }
        if session.is_current() {
            return Ok((session, false));
        }
        Ok((self.renewals.renew(session, &self.client, self.shared.as_ref(), request).await?, true))
    }
}

#[async_trait]
impl Authenticator for Oidc {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        let sealed = self.jar.session(request).ok_or(Rejection::Absent)?;
        refuse_cross_site_write(request, &self.trusted_origins)?;
        let places = self.jar.names_in(request).map(|name| CredentialLocation::Cookie(name.into())).collect();
        let key = Digester::new().field(&request.authority).field(&sealed).finish();
        if let Some(principal) =
            self.opened.get(&key, |principal| principal.time_left() != Some(Duration::ZERO))
        {
            return Ok(Identity::new(principal, places));
        }
        let (session, renewed) = self.resume(&sealed, request).await?;
        let mut identity =
            Identity::new(Arc::new(session.principal(self.name.clone(), self.max_age)?), places);
        if renewed {
            identity.client_headers =
                self.jar.store_session(&session, self.max_age, request).map_err(Rejection::Refused)?;
        } else {
            self.opened.insert(key, identity.principal.clone(), sealed.len());
        }
        Ok(identity)
    }

    /// Its cookie is sealed for this authenticator alone, so no other takes it.
    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![CredentialSet::Named(format!("oidc {}", self.name))]
    }

    fn start(&self) {
        self.client.verifier.keys.start();
    }

    fn keys(&self) -> Option<KeyState> {
        Some(self.client.verifier.keys.state())
    }

    fn own_paths(&self) -> Vec<&str> {
        vec![&self.callback_path, &self.sign_out_path]
    }

    fn owns(&self, path: &str) -> bool {
        path == self.callback_path || path == self.sign_out_path
    }

    async fn serve(&self, request: &Request) -> Result<Reply, Denial> {
        if request.raw_path() == self.sign_out_path {
            self.sign_out(request).await
        } else {
            self.finish_sign_in(request).await
        }
    }

    fn sign_out_path(&self) -> Option<&str> {
        Some(&self.sign_out_path)
    }

    fn sign_in(&self, request: &Request) -> Option<Result<Reply, Denial>> {
        Some(self.begin_sign_in(request))
    }
}
