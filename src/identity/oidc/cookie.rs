//! The names and attributes of an authenticator's cookies, which are split when too large for a browser.

use std::sync::Arc;
use std::time::Duration;

use bytestring::ByteString;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::OidcSettings;
use super::seal::{Purpose, Sealer};
use super::settings::SameSite;
use crate::decision::Denial;
use crate::load::ConfigContext;
use crate::outbound::is_loopback;
use crate::request::{Pair, Request, header_value, host_of};

/// Browsers keep 4096 bytes a cookie, counting its name and attributes.
pub const PART_BYTES: usize = 3800;
pub const MAX_PARTS: usize = 6;

pub struct CookieJar {
    name: String,
    /// `cookie_domain`, after a dot.
    pub domain: Option<String>,
    pub same_site: SameSite,
    sealer: Arc<Sealer>,
    insecure_http: bool,
    /// Whether `redirect_url` is on HTTPS.
    is_callback_secure: Option<bool>,
}

/// One cookie of one request's site, however many parts it has.
pub struct Cookie<'a> {
    pub name: String,
    pub same_site: SameSite,
    path: &'a str,
    jar: &'a CookieJar,
    request: &'a Request,
}

impl CookieJar {
    pub fn compile(
        authenticator: &str,
        settings: &OidcSettings,
        sealer: Arc<Sealer>,
        cx: &ConfigContext,
    ) -> Self {
        let authenticator =
            cx.namespace().map_or(authenticator.into(), |_| authenticator.replacen('/', ".", 1));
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
        Self {
            name,
            domain: cx
                .optional("cookie_domain", &settings.cookie_domain, |text, cx| domain(text, cx))
                .flatten(),
            same_site: settings.cookie_same_site,
            sealer,
            insecure_http: settings.insecure_http,
            is_callback_secure: settings
                .redirect_url
                .as_ref()
                .and_then(|text| url::Url::parse(text).ok())
                .map(|url| url.scheme() == "https"),
        }
    }

    /// The site is taken to be on HTTPS, even where TLS ends before the gateway, unless it may be plain.
    pub fn is_secure(&self, request: &Request) -> bool {
        // A site that named its cookies otherwise than the shared callback would never see a session.
        if let Some(is_secure) = self.shared_domain(request).and(self.is_callback_secure) {
            return is_secure;
        }
        request.scheme == "https"
            || !(self.insecure_http || host_of(&request.authority).is_some_and(|host| is_loopback(&host)))
    }

    /// Why sign-in cannot work, if the browser seems to be on plain HTTP and the cookies need HTTPS.
    pub fn why_not_kept(&self, request: &Request) -> Option<String> {
        // Where TLS ends before the gateway, these tell. Browsers send `sec-fetch-*` only to HTTPS and to localhost.
        let is_local = host_of(&request.authority).is_some_and(|host| host.ends_with(".localhost"));
        let is_behind_tls = request.headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https")
            || (request.headers.get("sec-fetch-mode").is_some() && !is_local);
        if request.scheme != "http" || is_behind_tls || !self.is_secure(request) {
            return None;
        }
        let fix = match self.shared_domain(request).and(self.is_callback_secure) {
            Some(_) => "serve HTTPS, as `redirect_url` does",
            None => "serve HTTPS, or for a trial set `insecure_http: true`",
        };
        Some(format!(
            "the request came over plain HTTP, but sign-in uses an https callback and `Secure` cookies; {fix}"
        ))
    }

    /// Whether `host` is `cookie_domain`, or under it.
    pub fn is_shared_with(&self, host: &str) -> bool {
        self.domain.as_ref().is_some_and(|domain| host.ends_with(domain) || host == &domain[1..])
    }

    /// `None` on a host outside `cookie_domain`, which has cookies of its own.
    pub fn shared_domain(&self, request: &Request) -> Option<&str> {
        self.domain
            .as_deref()
            .filter(|_| host_of(&request.authority).is_some_and(|host| self.is_shared_with(&host)))
    }

    pub fn seal(
        &self,
        purpose: Purpose,
        content: &impl Serialize,
        request: &Request,
    ) -> Result<String, Denial> {
        self.sealer.seal(purpose, self.place(request).as_bytes(), content)
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose, sealed: &str, request: &Request) -> Option<T> {
        self.sealer.open(purpose, self.place(request).as_bytes(), sealed)
    }

    pub fn session<'a>(&'a self, request: &'a Request) -> Cookie<'a> {
        self.cookie("", "/", request)
    }

    /// The browser sends it only to `path`, and what is under that.
    pub fn cookie<'a>(&'a self, suffix: &str, path: &'a str, request: &'a Request) -> Cookie<'a> {
        // With `__Host-`, no sibling domain can plant a cookie of this name.
        let prefix = if !self.is_secure(request) {
            ""
        } else if path == "/" && self.shared_domain(request).is_none() {
            "__Host-"
        } else {
            "__Secure-"
        };
        // Browsers keep a cookie for each domain and send them all, so one of another `cookie_domain` would hide ours.
        let domain = self.shared_domain(request).unwrap_or_default();
        Cookie {
            name: format!("{prefix}{}{domain}{suffix}", self.name),
            same_site: self.same_site,
            path,
            jar: self,
            request,
        }
    }

    fn place(&self, request: &Request) -> ByteString {
        self.shared_domain(request)
            .map_or_else(|| host_of(&request.authority).unwrap_or_default(), Into::into)
    }
}

impl<'a> Cookie<'a> {
    /// Its parts, joined. Only the last is short, so whatever follows that is left from an earlier value.
    pub fn value(&self) -> Option<String> {
        let mut value = String::new();
        for part in (0..MAX_PARTS).map_while(|index| self.find(&self.part_name(index))) {
            value.push_str(part);
            if part.len() < PART_BYTES {
                break;
            }
        }
        Some(value).filter(|value| !value.is_empty())
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: Purpose) -> Option<T> {
        self.jar.open(purpose, &self.value()?, self.request)
    }

    /// The request's cookies whose names are this one's, alone or before a `~`.
    pub fn family(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.request.headers.cookies().filter(|(name, _)| {
            name.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || rest.starts_with('~'))
        })
    }

    /// Sets the parts that `value` needs, and clears those that the request has beyond them.
    pub fn set(&self, value: &str, max_age: Duration) -> Vec<Pair> {
        let mut parts = value.as_bytes().chunks(PART_BYTES).map(String::from_utf8_lossy);
        let names = (0..MAX_PARTS).map(|index| self.part_name(index));
        let headers = names.filter_map(|name| match parts.next() {
            Some(part) => Some(self.header(&name, &part, max_age)),
            None => self.find(&name).map(|_| self.expire(&name)),
        });
        headers.collect()
    }

    /// Clears its whole family, as far as the request shows it.
    pub fn clear(&self) -> Vec<Pair> {
        self.family().take(64).map(|(name, _)| self.expire(name)).collect()
    }

    /// `name` is this cookie's, or of its family.
    pub fn expire(&self, name: &str) -> Pair {
        self.header(name, "", Duration::ZERO)
    }

    fn header(&self, name: &str, value: &str, max_age: Duration) -> Pair {
        let is_secure = self.jar.is_secure(self.request);
        let same_site = match self.same_site {
            SameSite::Strict => "Strict",
            // Browsers drop such a cookie unless it is `Secure`.
            SameSite::None if is_secure => "None",
            SameSite::None | SameSite::Lax => "Lax",
        };
        let secure = if is_secure { "; Secure" } else { "" };
        let domain = self.jar.shared_domain(self.request).map(|domain| format!("; Domain={}", &domain[1..]));
        let line = format!(
            "{name}={value}; Path={}; Max-Age={}; HttpOnly; SameSite={same_site}{secure}{}",
            self.path,
            max_age.as_secs(),
            domain.unwrap_or_default(),
        );
        ("set-cookie".into(), header_value(&line))
    }

    fn part_name(&self, index: usize) -> String {
        if index == 0 { self.name.clone() } else { format!("{}~{index}", self.name) }
    }

    fn find(&self, name: &str) -> Option<&'a str> {
        self.request.headers.cookies().find(|(known, _)| *known == name).map(|(_, value)| value)
    }
}

fn domain(written: &str, cx: &ConfigContext) -> Option<String> {
    let name = written.strip_prefix('.').unwrap_or(written).to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    if !name.contains('.') || !name.split('.').all(is_label) || name.parse::<std::net::IpAddr>().is_ok() {
        return cx.fail(
            format!("{written:?} is not a domain that can share a cookie"),
            "write one such as example.com, with no scheme, port or `*`",
        );
    }
    if cx.namespace().is_some_and(|namespace| !namespace.owns_cookie_domain(&name)) {
        return cx.fail(
            format!("the cookie would reach hosts under {name} that are not this namespace's"),
            format!("remove it, or have the platform give the namespace {name} and all of *.{name}"),
        );
    }
    Some(format!(".{name}"))
}
