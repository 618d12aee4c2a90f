//! Browser sign-in at an OpenID provider. The session lives in an encrypted cookie or in Redis, so any replica serves it.

mod addresses;
mod advice;
mod backchannel;
mod client;
mod cookie;
mod flow;
mod login;
mod renewal;
mod resume;
mod seal;
mod session;
mod settings;
mod shared;
mod sign_out;
mod store;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytestring::ByteString;

pub use settings::OidcSettings;

use super::cache::CredentialCache;
use super::jwt::TokenError;
use super::jwt::claims::Claims;
use super::source::origins;
use super::{Authenticator, CredentialSet, Identity, KeyState, Rejection};
use crate::decision::{Denial, Link, Reply};
use crate::load::{ConfigContext, Fingerprint};
use crate::outbound::{RedisStore, StoreUrl};
use crate::request::Request;
use addresses::Addresses;
use client::Client;
use cookie::CookieJar;
use renewal::Renewals;
use resume::Opened;
use seal::Sealer;
use settings::ForwardToken;
use shared::SharedRenewals;
use store::SessionStore;

pub struct Oidc {
    name: ByteString,
    client: Arc<Client>,
    jar: CookieJar,
    addresses: Addresses,
    trusted_origins: Vec<String>,
    max_age: Duration,
    outlives_tokens: bool,
    forward: Option<ForwardToken>,
    store: Option<Arc<SessionStore>>,
    renewals: Arc<Renewals>,
    shared: Option<Arc<SharedRenewals>>,
    opened: Arc<CredentialCache<Arc<Opened>>>,
}

impl Oidc {
    pub fn compile(name: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        if settings.outlive_tokens && settings.forward_token.is_some() {
            cx.key("outlive_tokens").error(
                "the upstream would be sent a token that has expired",
                "remove this or `forward_token`",
            );
        }
        let max_age = cx
            .period("max_session_age", settings.max_session_age, Duration::from_secs(90 * 86_400))
            .unwrap_or(Duration::from_secs(12 * 3600));
        let redis = |key, url| cx.optional(key, url, |url: &StoreUrl, cx| RedisStore::shared(key, url, cx));
        let (sessions, refreshes) = (
            redis("session_store", &settings.session_store),
            redis("refresh_store", &settings.refresh_store),
        );
        let (addresses, client) = (Addresses::compile(settings, cx), Client::compile(name, settings, cx));
        let sealer = Arc::new(Sealer::compile(name, settings, cx)?);
        let (jar, addresses) = (CookieJar::compile(name, settings, sealer.clone(), cx), addresses?);
        if settings.cookie_domain.is_some() {
            addresses.check_reach(&jar, cx);
        }
        let store =
            sessions?.map(|redis| Arc::new(SessionStore::new(redis, sealer.clone(), settings, max_age, cx)));
        let refreshes = refreshes?.or_else(|| store.as_ref().map(|store| store.redis.clone()));
        let made_from = Fingerprint::of(&(name, settings));
        Some(Self {
            name: name.into(),
            jar,
            addresses,
            trusted_origins: origins(&settings.trusted_origins, &cx.key("trusted_origins")),
            max_age,
            outlives_tokens: settings.outlive_tokens,
            forward: settings.forward_token,
            store,
            renewals: cx.reuse(made_from.clone(), || Renewals::new(cx)),
            opened: CredentialCache::compile(
                name,
                made_from.and(sealer.keys_digest.0),
                None,
                Duration::from_secs(3600),
                cx,
            ),
            shared: refreshes.map(|store| Arc::new(SharedRenewals { store, sealer })),
            client: Arc::new(client?),
        })
    }
}

#[async_trait]
impl Authenticator for Oidc {
    async fn authenticate(&self, request: &Request, _: Option<IpAddr>) -> Result<Identity, Rejection> {
        self.identify(request).await
    }

    /// Its cookie is sealed for this authenticator alone, so no other takes it.
    fn credential_sets(&self) -> Vec<CredentialSet> {
        vec![CredentialSet::Named(format!("oidc {}", self.name))]
    }

    fn why_absent(&self, request: &Request) -> Option<String> {
        request.is_navigation().then(|| self.jar.why_not_kept(request)).flatten()
    }

    fn check_assumed(&self, claims: &Claims, now: SystemTime) -> Result<(), TokenError> {
        // A session may outlive the ID token whose claims it keeps.
        let mut claims = claims.clone();
        claims.remove("exp");
        self.client.verifier.expected().check_given(&claims, now)
    }

    fn has_access_token(&self) -> bool {
        self.client.keeps_access_token
    }

    fn forwards_token(&self) -> bool {
        self.forward.is_some()
    }

    fn cookie_domain(&self) -> Option<&str> {
        self.jar.domain.as_deref()
    }

    fn start(&self) {
        self.client.verifier.keys.start();
    }

    fn keys(&self) -> Option<KeyState> {
        Some(self.client.verifier.keys.state())
    }

    fn own_paths(&self) -> Vec<&str> {
        self.addresses.paths().collect()
    }

    fn owns(&self, path: &str) -> bool {
        self.addresses.paths().any(|own| own == path)
    }

    fn body_limit(&self, path: &str) -> Option<usize> {
        (self.addresses.backchannel_path.as_deref() == Some(path)).then_some(backchannel::MAX_BODY_BYTES)
    }

    fn shared_callback(&self) -> Option<&url::Url> {
        self.addresses.redirect_url.as_ref()
    }

    async fn serve(&self, request: &Request) -> Result<Reply, Denial> {
        match (request.raw_path(), &self.store) {
            (path, Some(store)) if self.body_limit(path).is_some() => {
                let logout = self.backchannel_logout(store, request).await;
                logout.map_err(|denial| denial.link(advice::link("Go to the site", "/")))
            }
            (path, _) if path == self.addresses.sign_out_path => self.sign_out(request).await,
            _ => self.finish_sign_in(request).await,
        }
    }

    fn sign_out_path(&self) -> Option<&str> {
        Some(&self.addresses.sign_out_path)
    }

    fn sign_in(&self, request: &Request) -> Option<Result<Reply, Denial>> {
        Some(self.begin_sign_in(request).map_err(|denial| denial.link(advice::try_again(request))))
    }

    fn next_step(&self, denial: &Denial, request: &Request) -> Option<Link> {
        self.jar.session(request).value()?;
        advice::next_step(denial, &self.addresses.sign_out_path, request)
    }
}
