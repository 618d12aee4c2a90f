//! Where in a request a token is looked for.

use bytestring::ByteString;
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Challenge, CredentialLocation, Rejection};
use crate::decision::{Code, Denial};
use crate::load::{ConfigContext, List, Size};
use crate::request::{Request, query_pairs};

const DEFAULT_MAX_BYTES: usize = 16 << 10;
const MAX_BYTES: usize = 128 << 10;
const MAX_COOKIE_PARTS: usize = 32;

/// When this is given, only the places that it names are read.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SourceSettings {
    /// `authorization` takes the `Bearer` scheme; in another header the scheme is optional.
    header: Option<String>,
    /// The word before the token in `header`, in place of `Bearer`. With `none`, the whole value is the token.
    scheme: Option<String>,
    cookie: Option<String>,
    query: Option<String>,
    /// Other origins whose pages may write with the cookie.
    trusted_origins: List<String>,
}

enum Scheme {
    /// `Bearer`, which a header other than `authorization` may leave out.
    Usual,
    Named(ByteString),
    None,
}

pub struct Source {
    header: Option<ByteString>,
    scheme: Scheme,
    cookie: Option<ByteString>,
    query: Option<ByteString>,
    trusted_origins: Vec<String>,
    max_bytes: usize,
    /// The `DPoP` scheme counts beside `Bearer`.
    pub takes_dpop: bool,
    /// The cookie may be split into numbered parts, and the token is a `cookie` header with all of them.
    pub takes_cookie_parts: bool,
}

/// The one token in a request.
pub struct Presented {
    pub token: ByteString,
    pub places: Vec<CredentialLocation>,
    /// It came under the `DPoP` scheme.
    pub is_dpop: bool,
}

impl Source {
    pub fn compile(settings: Option<&SourceSettings>, default_header: &str, cx: &ConfigContext) -> Self {
        let default = SourceSettings { header: Some(default_header.into()), ..SourceSettings::default() };
        let (settings, cx) = (settings.unwrap_or(&default), cx.key("from"));
        if settings.header.is_none() && settings.cookie.is_none() && settings.query.is_none() {
            cx.error("`from` names no place", "set `header`, `cookie` or `query`");
        }
        Self {
            header: settings.header.as_ref().and_then(|name| cx.key("header").header_name(name)),
            scheme: Scheme::compile(settings, &cx.key("scheme")).unwrap_or(Scheme::Usual),
            cookie: settings.cookie.as_deref().map(Into::into),
            query: settings.query.as_deref().map(Into::into),
            trusted_origins: origins(&settings.trusted_origins, &cx.key("trusted_origins")),
            max_bytes: DEFAULT_MAX_BYTES,
            takes_dpop: false,
            takes_cookie_parts: false,
        }
    }

    /// The `authorization` header, under a scheme that the policy does not choose.
    pub fn of_scheme(scheme: &str, cx: &ConfigContext) -> Self {
        Self { scheme: Scheme::Named(scheme.into()), ..Self::compile(None, "authorization", cx) }
    }

    pub fn limit_bytes(&mut self, max_token_bytes: Option<Size>, cx: &ConfigContext) {
        self.max_bytes = cx.size("max_token_bytes", max_token_bytes, MAX_BYTES).unwrap_or(self.max_bytes);
    }

    pub fn reads_authorization(&self) -> bool {
        self.header.as_ref().is_some_and(|name| name == "authorization")
    }

    pub fn has_own_scheme(&self) -> bool {
        !matches!(self.scheme, Scheme::Usual)
    }

    /// Whether it looks anywhere but in a cookie.
    pub fn takes_tokens(&self) -> bool {
        self.header.is_some() || self.query.is_some()
    }

    /// The scheme that it takes in `authorization`, if any.
    pub fn challenge(&self) -> Option<Challenge> {
        match &self.scheme {
            _ if !self.reads_authorization() => None,
            Scheme::Usual => Some(Challenge::Bearer),
            Scheme::Named(name) => Some(Challenge::Other(name.clone())),
            Scheme::None => None,
        }
    }

    /// Its header and scheme, if a token there counts only after that word.
    pub fn needed_scheme(&self) -> Option<(&str, &str)> {
        let header = self.header.as_deref()?;
        match &self.scheme {
            Scheme::Named(name) => Some((header, name)),
            Scheme::Usual if self.reads_authorization() => Some((header, "Bearer")),
            Scheme::Usual | Scheme::None => None,
        }
    }

    /// Where it looks, in words.
    pub fn places(&self) -> String {
        let places = [("header", &self.header), ("cookie", &self.cookie), ("query parameter", &self.query)];
        let named = places.iter().filter_map(|(kind, name)| Some(format!("the {kind} `{}`", name.as_ref()?)));
        named.collect::<Vec<_>>().join(" or ")
    }

    /// A token as it is written in `header`.
    pub fn header_value(&self, token: &ByteString) -> ByteString {
        match &self.scheme {
            Scheme::Named(name) => format!("{name} {token}").into(),
            Scheme::Usual if self.reads_authorization() => format!("Bearer {token}").into(),
            Scheme::Usual | Scheme::None => token.clone(),
        }
    }

    pub fn cookie(&self) -> Option<&ByteString> {
        self.cookie.as_ref()
    }

    pub fn query(&self) -> Option<&str> {
        self.query.as_deref()
    }

    pub fn find(&self, request: &Request) -> Result<Presented, Rejection> {
        let (mut found, mut is_dpop) = (Found::default(), false);
        if let Some((name, line)) =
            self.header.as_ref().and_then(|name| Some((name, request.headers.get(name)?)))
        {
            let mut others = 0;
            // Tokens are long and have no comma, which this finds out far sooner than `split`.
            let has_comma = memchr::memchr(b',', line.as_bytes()).is_some();
            let most = if has_comma && !matches!(self.scheme, Scheme::None) { usize::MAX } else { 1 };
            for value in line.splitn(most, ',').map(str::trim) {
                let bound = if self.takes_dpop { scheme(value, "dpop") } else { None };
                is_dpop |= bound.is_some();
                match bound.or_else(|| self.scheme.token(name, value)) {
                    Some(token) => {
                        found.add(line.slice_ref(token), CredentialLocation::Header(name.clone()))?
                    }
                    None => others += 1,
                }
            }
            if others > 0 && found.token.is_some() {
                return Err(Rejection::invalid(
                    "the request has a bearer token and another credential in one header",
                ));
            }
        }
        if let Some(name) = &self.query {
            for pair in request.raw_query().split('&') {
                if let Some((_, token)) = query_pairs(pair).find(|(key, _)| **key == **name) {
                    // A gateway removes a parameter by its name as written, escapes and all.
                    let written = pair.split_once('=').map_or(pair, |(written, _)| written);
                    let token = ByteString::from(&*token);
                    found.add(token.clone(), CredentialLocation::Query(name.clone()))?;
                    found.add(token, CredentialLocation::Query(request.uri.slice_ref(written)))?;
                }
            }
        }
        if let Some(name) = &self.cookie {
            let rides_cookie = found.token.is_none();
            let cookies = request.headers.cookies().filter(|(_, token)| !token.is_empty());
            if self.takes_cookie_parts {
                found.add_parts(cookies.filter(|(key, _)| is_cookie_part(key, name)))?;
            } else {
                for (_, token) in cookies.filter(|(key, _)| *key == &**name) {
                    found.add(token.into(), CredentialLocation::Cookie(name.clone()))?;
                }
            }
            if rides_cookie && found.token.is_some() {
                refuse_cross_site_write(request, &self.trusted_origins)?;
            }
        }
        let token = found.token.ok_or(Rejection::Absent)?;
        if token.len() > self.max_bytes {
            let (length, max) = (token.len(), self.max_bytes);
            return Err(Rejection::invalid(format_args!(
                "the token has {length} bytes, and the limit (`max_token_bytes`) is {max}"
            )));
        }
        Ok(Presented { token, places: found.places, is_dpop })
    }
}

impl Scheme {
    fn compile(settings: &SourceSettings, cx: &ConfigContext) -> Option<Self> {
        let name = settings.scheme.as_deref()?;
        let Some(header) = &settings.header else {
            return cx.fail("only a header has a scheme", "add `header: authorization`, or remove this");
        };
        // A scheme is spelt with the characters of a header's name.
        if http::HeaderName::try_from(name).is_err() {
            return cx.fail(format!("{name:?} is not a scheme"), "write one word with no space, or `none`");
        }
        Some(if name == "none" {
            Self::None
        } else if name.eq_ignore_ascii_case("bearer") && header.eq_ignore_ascii_case("authorization") {
            Self::Usual
        } else {
            Self::Named(name.into())
        })
    }

    fn token<'a>(&self, header: &str, value: &'a str) -> Option<&'a str> {
        match self {
            Self::Usual => scheme(value, "bearer").or((header != "authorization").then_some(value)),
            Self::Named(name) => scheme(value, name),
            Self::None => Some(value),
        }
    }
}

#[derive(Default)]
struct Found {
    token: Option<ByteString>,
    places: Vec<CredentialLocation>,
}

impl Found {
    fn add(&mut self, token: ByteString, place: CredentialLocation) -> Result<(), Rejection> {
        if self.token.as_ref().is_some_and(|known| *known != token) {
            return Err(Rejection::invalid("the request has two different tokens"));
        }
        self.token = Some(token);
        if !self.places.contains(&place) {
            self.places.push(place);
        }
        Ok(())
    }

    fn add_parts<'a>(&mut self, cookies: impl Iterator<Item = (&'a str, &'a str)>) -> Result<(), Rejection> {
        let mut parts = IndexMap::new();
        for (name, value) in cookies {
            if parts.insert(name, value).is_some_and(|other| other != value) {
                return Err(Rejection::invalid("the request has two different cookies of one name"));
            }
            if parts.len() > MAX_COOKIE_PARTS {
                return Err(Rejection::invalid(format_args!("the cookie has over {MAX_COOKIE_PARTS} parts")));
            }
        }
        let pairs: Vec<String> = parts.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let line = ByteString::from(pairs.join("; "));
        parts.into_keys().try_for_each(|name| self.add(line.clone(), CredentialLocation::Cookie(name.into())))
    }
}

/// Whether `name` is that cookie, or a part of it: `NAME_0` from oauth2-proxy, `NAME.0` from Auth.js.
pub fn is_cookie_part(name: &str, cookie: &str) -> bool {
    let is_number = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    name.strip_prefix(cookie)
        .is_some_and(|rest| rest.is_empty() || rest.strip_prefix(['_', '.']).is_some_and(is_number))
}

/// What follows the scheme in an `Authorization` value, if it is that scheme.
pub fn scheme<'a>(value: &'a str, scheme: &str) -> Option<&'a str> {
    let (name, rest) = value.split_once([' ', '\t']).unwrap_or((value, ""));
    name.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

pub fn origins(written: &[String], cx: &ConfigContext) -> Vec<String> {
    cx.each(written, |origin, cx| match url::Url::parse(origin).map(|url| url.origin()) {
        Ok(origin) if origin.is_tuple() => Some(origin.ascii_serialization()),
        _ => cx.fail(format!("{origin:?} is not an origin"), "write https://HOST"),
    })
}

/// A browser adds cookies to any site's requests. WebSockets count as writes, since no CORS guards them.
pub fn refuse_cross_site_write(request: &Request, trusted_origins: &[String]) -> Result<(), Rejection> {
    // A gateway may keep `upgrade`, which is hop-by-hop, from the check.
    let is_upgrade =
        ["upgrade", "sec-websocket-version"].iter().any(|name| request.headers.get(name).is_some());
    let is_read = matches!(&*request.method, "GET" | "HEAD" | "OPTIONS") && !is_upgrade;
    if is_read || !is_cross_site(request, trusted_origins) {
        return Ok(());
    }
    let denial =
        Denial::new(Code::PolicyDenied, "a page of another origin made a write with the user's cookie");
    Err(Rejection::Refused(denial.message("Requests from other sites may not use your session.")))
}

/// Whether a browser says that another origin caused the request. Other clients send neither header.
pub fn is_cross_site(request: &Request, trusted_origins: &[String]) -> bool {
    let origin = request.headers.get("origin").map(|origin| &**origin);
    if origin.is_some_and(|origin| trusted_origins.iter().any(|trusted| trusted == origin)) {
        return false;
    }
    match request.headers.get("sec-fetch-site") {
        Some(cx) => !matches!(&**cx, "same-origin" | "none"),
        None => origin.is_some_and(|origin| {
            let authority = origin
                .strip_prefix("https://")
                .or(origin.strip_prefix("http://").filter(|_| request.scheme != "https"));
            !authority.is_some_and(|authority| authority.eq_ignore_ascii_case(&request.authority))
        }),
    }
}
