//! Where in a request a token is looked for.

use bytestring::ByteString;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{CredentialLocation, Rejection};
use crate::decision::{Code, Denial};
use crate::load::{ConfigContext, List};
use crate::request::{Request, query_pairs};

const DEFAULT_MAX_BYTES: usize = 16 << 10;

/// When this is given, only the places that it names are read.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SourceSettings {
    /// `authorization` takes the `Bearer` scheme; in another header the scheme is optional.
    header: Option<String>,
    cookie: Option<String>,
    query: Option<String>,
    /// Other origins whose pages may write with the cookie.
    trusted_origins: List<String>,
}

pub struct Source {
    header: Option<ByteString>,
    cookie: Option<ByteString>,
    query: Option<ByteString>,
    trusted_origins: Vec<String>,
    pub max_bytes: usize,
    /// The `DPoP` scheme counts beside `Bearer`.
    pub takes_dpop: bool,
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
            cookie: settings.cookie.as_deref().map(Into::into),
            query: settings.query.as_deref().map(Into::into),
            trusted_origins: origins(&settings.trusted_origins, &cx.key("trusted_origins")),
            max_bytes: DEFAULT_MAX_BYTES,
            takes_dpop: false,
        }
    }

    pub fn reads_authorization(&self) -> bool {
        self.header.as_ref().is_some_and(|name| name == "authorization")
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
            let most = if memchr::memchr(b',', line.as_bytes()).is_some() { usize::MAX } else { 1 };
            for value in line.splitn(most, ',').map(str::trim) {
                let bound = if self.takes_dpop { scheme(value, "dpop") } else { None };
                is_dpop |= bound.is_some();
                match bound.or(scheme(value, "bearer")).or((name != "authorization").then_some(value)) {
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
            for (_, token) in
                request.headers.cookies().filter(|(key, token)| *key == &**name && !token.is_empty())
            {
                found.add(token.into(), CredentialLocation::Cookie(name.clone()))?;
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
