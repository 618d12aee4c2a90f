//! The paths that sign-in serves, and the URLs to which it sends browsers.

use url::Url;

use super::OidcSettings;
use super::cookie::CookieJar;
use crate::decision::Denial;
use crate::load::ConfigContext;
use crate::outbound::is_loopback;
use crate::request::{Request, host_of};

pub struct Addresses {
    pub callback_path: String,
    pub sign_out_path: String,
    /// Only with a store.
    pub backchannel_path: Option<String>,
    pub redirect_url: Option<Url>,
    pub end_session: EndSession,
    pub after_sign_out: Option<String>,
    /// Where a callback that names no page leads.
    pub default_return: String,
}

/// The provider's page for signing out.
pub enum EndSession {
    Discovered,
    At(Url),
    None,
}

impl Addresses {
    pub fn compile(settings: &OidcSettings, cx: &ConfigContext) -> Option<Self> {
        let path = |key, written: Option<&str>, default: &str| {
            let path = written.unwrap_or(default);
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
            |url: &String| Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        for (key, url) in [
            ("after_sign_out_url", &settings.after_sign_out_url),
            ("default_return_url", &settings.default_return_url),
        ] {
            if !url.iter().all(is_web_url) {
                cx.key(key).error("this is not an HTTP URL", "write https://HOST/PATH");
            }
        }
        if settings.backchannel_logout_path.is_some() && settings.session_store.is_none() {
            cx.key("backchannel_logout_path")
                .error("a session in a cookie cannot be ended", "set `session_store`");
        }
        let redirect_url =
            cx.optional("redirect_url", &settings.redirect_url, |text, cx| redirect_url(text, settings, cx))?;
        let callback_path = match &redirect_url {
            Some(url) => path("redirect_url", Some(url.path()), "/oauth2/callback"),
            None => path("callback_path", settings.callback_path.as_deref(), "/oauth2/callback"),
        };
        let addresses = Self {
            callback_path,
            sign_out_path: path("sign_out_path", settings.sign_out_path.as_deref(), "/oauth2/sign_out"),
            backchannel_path: settings.session_store.as_ref().map(|_| {
                let written = settings.backchannel_logout_path.as_deref();
                path("backchannel_logout_path", written, "/oauth2/backchannel_logout")
            }),
            redirect_url,
            end_session: match settings.sign_out_url.as_deref() {
                None => EndSession::Discovered,
                Some("none") => EndSession::None,
                Some(text) => EndSession::At(secure_url(text, settings, &cx.key("sign_out_url"))?),
            },
            default_return: settings.default_return_url.clone().unwrap_or_else(|| "/".into()),
            after_sign_out: settings.after_sign_out_url.clone(),
        };
        if addresses.paths().any(|path| addresses.paths().filter(|other| *other == path).count() > 1) {
            cx.error(
                "two of `callback_path`, `sign_out_path` and `backchannel_logout_path` are the same",
                "change one",
            );
        }
        Some(addresses)
    }

    /// The callback must be sent the cookie of the sign-in under way.
    pub fn check_reach(&self, jar: &CookieJar, cx: &ConfigContext) {
        if let Some(host) =
            self.redirect_url.as_ref().and_then(Url::host_str).filter(|host| !jar.is_shared_with(host))
        {
            cx.key("redirect_url")
                .error(format!("{host} is not under `cookie_domain`"), "choose a domain that is");
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        [&self.callback_path, &self.sign_out_path]
            .into_iter()
            .chain(&self.backchannel_path)
            .map(String::as_str)
    }

    /// The callback of a sign-in that `request` begins, and what to put before a path to get back from there.
    ///
    /// The provider takes only callbacks that were registered, so a forged `Host` leads nowhere. The way back
    /// names a host only if it is the callback's own, or is trusted with the cookie.
    pub fn callback(&self, jar: &CookieJar, request: &Request) -> Result<(Url, String), Denial> {
        let scheme = if jar.is_secure(request) { "https" } else { "http" };
        let own = Url::parse(&format!("{scheme}://{}{}", request.authority, self.callback_path));
        let own = own.map_err(|_| Denial::bad_request("the host is not valid"))?;
        Ok(match &self.redirect_url {
            Some(url) if url.host_str() == host_of(&request.authority).as_deref() => {
                (url.clone(), String::new())
            }
            Some(url) if jar.shared_domain(request).is_some() => {
                // Without a final dot, since browsers send the shared cookie to no name that has one.
                let mut site = own;
                site.set_host(host_of(&request.authority).as_deref())
                    .map_err(|_| Denial::bad_request("the host is not valid"))?;
                (url.clone(), site.origin().ascii_serialization())
            }
            _ => (own, String::new()),
        })
    }
}

/// An address that is too long loses its query, and then its path.
pub fn shorten(address: &str, max_bytes: usize) -> &str {
    let without_query = address.split_once('?').map_or(address, |(path, _)| path);
    let origin_slashes = if address.starts_with('/') { 0 } else { 2 };
    let root = address.match_indices('/').nth(origin_slashes).map_or("/", |(slash, _)| &address[..=slash]);
    [address, without_query].into_iter().find(|form| form.len() <= max_bytes).unwrap_or(root)
}

fn redirect_url(text: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Url> {
    let url = secure_url(text, settings, cx)?;
    if url.query().is_some() || url.fragment().is_some() {
        return cx.fail("the callback's URL has a query or a fragment", "write https://HOST/PATH");
    }
    if settings.callback_path.as_ref().is_some_and(|path| path != url.path()) {
        return cx.fail("its path is not `callback_path`", "remove `callback_path`");
    }
    Some(url)
}

/// A code or an ID token is sent there.
fn secure_url(text: &str, settings: &OidcSettings, cx: &ConfigContext) -> Option<Url> {
    match Url::parse(text) {
        Ok(url) if url.scheme() == "https" => Some(url),
        Ok(url) if url.scheme() != "http" => cx.fail("this is not an HTTP URL", "write https://HOST/PATH"),
        Ok(url) if settings.insecure_http || url.host_str().is_some_and(is_loopback) => Some(url),
        Ok(_) => cx.fail("plain HTTP is allowed only on loopback", "use https, or set `insecure_http: true`"),
        Err(_) => cx.fail("this is not an HTTP URL", "write https://HOST/PATH"),
    }
}
