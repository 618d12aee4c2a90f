//! Cookies sealed with AES-256-GCM, and split when one would be too large for a browser.

use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hkdf;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use secrecy::ExposeSecret;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{OidcSettings, Session};
use crate::decision::{Code, Denial};
use crate::digest::{Digest, Digester};
use crate::load::ConfigContext;
use crate::outbound::is_loopback;
use crate::request::{Pair, Request, host_of};

pub const SESSION: &str = "session";
const LOGIN: &str = "login";
const RENEWAL: &str = "renewal";
/// Browsers keep 4096 bytes a cookie, counting its name and attributes.
const PART_BYTES: usize = 3800;
const MAX_PARTS: usize = 6;
const LOGIN_TTL: Duration = Duration::from_secs(600);
const MAX_LOGINS: usize = 5;

pub struct CookieJar {
    name: String,
    keys: Vec<RandomizedNonceKey>,
    pub keys_digest: Digest,
    /// Sealed into each cookie, so that another authenticator with the same secret does not take it.
    owner: Digest,
    insecure_http: bool,
}

impl CookieJar {
    pub fn compile(authenticator: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        let name = settings.cookie_name.clone().unwrap_or_else(|| format!("doorward_{authenticator}"));
        if name.is_empty()
            || name.starts_with("__")
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        {
            cx.key("cookie_name").error(
                format!("{name:?} cannot name the cookie"),
                "use letters, digits, - and _; `__Host-` is added for you",
            );
        }
        let (cx, fix) = (cx.key("cookie_secret_files"), "make one with `openssl rand -hex 32`");
        if settings.cookie_secret_files.is_empty() {
            return cx.fail("`cookie_secret_files` is empty", fix);
        }
        let mut digest = Digester::new();
        let keys = cx.each(&settings.cookie_secret_files, |path, cx| {
            let secret = cx.secret(path)?;
            digest.field(secret.expose_secret());
            cx.check(
                derive_key(secret.expose_secret()).ok_or("the secret is shorter than 32 characters"),
                fix,
            )
        });
        let owner =
            Digester::new().field(authenticator).field(&settings.issuer).field(&settings.client_id).finish();
        Some(Self { name, keys, keys_digest: digest.finish(), owner, insecure_http: settings.insecure_http })
    }

    /// The site is taken to be on HTTPS, even where TLS ends before the gateway, unless it may be plain.
    pub fn is_secure(&self, request: &Request) -> bool {
        request.scheme == "https"
            || !(self.insecure_http || host_of(&request.authority).is_some_and(|host| is_loopback(&host)))
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &str, request: &Request) -> Option<T> {
        self.decrypt(sealed, self.cookie_context(purpose, request))
    }

    /// For the shared store. It opens only as the result of this renewal, and never as a cookie.
    pub fn seal_renewal(&self, session: &Session, renewal: Digest) -> Option<String> {
        self.encrypt(session, self.context(RENEWAL, &renewal.0))
    }

    pub fn open_renewal(&self, sealed: &str, renewal: Digest) -> Option<Session> {
        self.decrypt(sealed, self.context(RENEWAL, &renewal.0))
    }

    /// The session's parts, joined.
    pub fn session(&self, request: &Request) -> Option<String> {
        let parts = (0..MAX_PARTS).map_while(|index| find(request, &self.part_name(index, request)));
        Some(parts.collect::<String>()).filter(|sealed| !sealed.is_empty())
    }

    /// The names of all of this authenticator's cookies that the request carries.
    pub fn names_in<'r>(&self, request: &'r Request) -> impl Iterator<Item = &'r str> + use<'r> {
        let own = self.part_name(0, request);
        let names = request.headers.cookies().map(|(name, _)| name);
        names.filter(move |name| {
            name.strip_prefix(&own).is_some_and(|rest| rest.is_empty() || rest.starts_with('~'))
        })
    }

    pub fn store_session(
        &self,
        session: &Session,
        max_age: Duration,
        request: &Request,
    ) -> Result<Vec<Pair>, Denial> {
        let sealed = self.seal(SESSION, session, request)?;
        if sealed.len() > PART_BYTES * MAX_PARTS {
            return Err(Denial::new(
                Code::PolicyDenied,
                "the session does not fit in its cookies; ask the provider for fewer claims",
            ));
        }
        let mut parts = sealed.as_bytes().chunks(PART_BYTES).map(String::from_utf8_lossy);
        let names = (0..MAX_PARTS).map(|index| self.part_name(index, request));
        let cookies = names.filter_map(|name| match parts.next() {
            Some(part) => Some(self.set(&name, &part, max_age, request)),
            None => find(request, &name).map(|_| self.clear(&name, request)),
        });
        Ok(cookies.collect())
    }

    /// Each sign-in has a cookie of its own, so that several tabs can be at it. The oldest make room.
    pub fn store_login(
        &self,
        state: &str,
        login: &impl Serialize,
        request: &Request,
    ) -> Result<Vec<Pair>, Denial> {
        let earlier: Vec<&str> = self.names_in(request).filter(|name| name.contains("~login~")).collect();
        let mut cookies: Vec<Pair> = earlier
            .iter()
            .rev()
            .skip(MAX_LOGINS - 1)
            .take(32)
            .map(|name| self.clear(name, request))
            .collect();
        cookies.push(self.set(
            &self.login_name(state, request),
            &self.seal(LOGIN, login, request)?,
            LOGIN_TTL,
            request,
        ));
        Ok(cookies)
    }

    /// The sign-in that `state` belongs to, and the header that ends it.
    pub fn take_login<T: DeserializeOwned>(&self, state: &str, request: &Request) -> Option<(T, Pair)> {
        let name = self.login_name(state, request);
        Some((self.open(LOGIN, find(request, &name)?, request)?, self.clear(&name, request)))
    }

    pub fn clear(&self, name: &str, request: &Request) -> Pair {
        self.set(name, "", Duration::ZERO, request)
    }

    fn set(&self, name: &str, value: &str, max_age: Duration, request: &Request) -> Pair {
        let secure = if self.is_secure(request) { "; Secure" } else { "" };
        let line =
            format!("{name}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", max_age.as_secs());
        ("set-cookie".into(), crate::request::header_value(&line))
    }

    fn seal(&self, purpose: &str, content: &impl Serialize, request: &Request) -> Result<String, Denial> {
        self.encrypt(content, self.cookie_context(purpose, request))
            .ok_or_else(|| Denial::new(Code::KeysUnavailable, "the cookie cannot be sealed"))
    }

    fn encrypt(&self, content: &impl Serialize, context: Digest) -> Option<String> {
        let mut text = serde_json::to_vec(content).ok()?;
        let nonce = self.keys.first()?.seal_in_place_append_tag(Aad::from(context.0), &mut text).ok()?;
        Some(BASE64_URL_SAFE_NO_PAD.encode([nonce.as_ref().as_slice(), &text].concat()))
    }

    fn decrypt<T: DeserializeOwned>(&self, sealed: &str, context: Digest) -> Option<T> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, ciphertext) = bytes.split_first_chunk::<NONCE_LEN>()?;
        self.keys.iter().find_map(|key| {
            let mut text = ciphertext.to_vec();
            serde_json::from_slice(
                key.open_in_place(Nonce::from(nonce), Aad::from(context.0), &mut text).ok()?,
            )
            .ok()
        })
    }

    fn cookie_context(&self, purpose: &str, request: &Request) -> Digest {
        self.context(purpose, host_of(&request.authority).unwrap_or_default().as_bytes())
    }

    fn context(&self, purpose: &str, place: &[u8]) -> Digest {
        Digester::new().field(self.owner.0).field(purpose).field(place).finish()
    }

    /// With `__Host-`, no sibling domain can plant a cookie of this name.
    fn part_name(&self, index: usize, request: &Request) -> String {
        let prefix = if self.is_secure(request) { "__Host-" } else { "" };
        if index == 0 { format!("{prefix}{}", self.name) } else { format!("{prefix}{}~{index}", self.name) }
    }

    fn login_name(&self, state: &str, request: &Request) -> String {
        format!("{}~login~{}", self.part_name(0, request), Digest::of(state).short())
    }
}

fn find<'r>(request: &'r Request, name: &str) -> Option<&'r str> {
    request.headers.cookies().find(|(known, _)| *known == name).map(|(_, value)| value)
}

fn derive_key(secret: &str) -> Option<RandomizedNonceKey> {
    let mut key = [0; 32];
    let source = hkdf::Salt::new(hkdf::HKDF_SHA256, b"doorward")
        .extract(Some(secret).filter(|secret| secret.len() >= 32)?.as_bytes());
    source.expand(&[b"cookie"], hkdf::HKDF_SHA256).ok()?.fill(&mut key).ok()?;
    RandomizedNonceKey::new(&AES_256_GCM, &key).ok()
}
