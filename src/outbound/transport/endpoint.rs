//! Where an outbound call goes.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use url::Url;

use crate::load::{ConfigContext, Reach};
use crate::outbound::confined::address_in;

#[derive(Clone, Debug)]
pub struct Endpoint {
    pub url: Url,
    pub socket: Option<PathBuf>,
}

impl Endpoint {
    /// Takes `https://…`, `http://…` or `unix:SOCKET[:/PATH]`. Mistakes do not quote it: it may be secret.
    pub fn parse(text: &str, insecure_http: bool, cx: &ConfigContext) -> Option<Self> {
        cx.warn_of_placeholder(
            text,
            "write a fixed URL; only `lookups` have parameters, and a backend has `send`",
        );
        if let Some(rest) = text.strip_prefix("unix:") {
            let (socket, path) = rest.split_once(":/").unwrap_or((rest, ""));
            if socket.is_empty() {
                return cx.fail("this names no socket", "write unix:SOCKET or unix:SOCKET:/PATH");
            }
            let url = cx.check(Url::parse(&format!("http://localhost/{path}")), "write unix:SOCKET:/PATH")?;
            let socket = match cx.namespace() {
                None => cx.resolve(Path::new(socket)),
                Some(namespace) if namespace.reach.has_socket(Path::new(socket)) => socket.into(),
                Some(_) => return cx.fail("a namespace may not call a Unix socket", Reach::FIX),
            };
            return Some(Self { url, socket: Some(socket) });
        }
        let url = match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => return cx.fail("this is not an HTTP URL", "write https://HOST/PATH or unix:SOCKET"),
        };
        if url.scheme() == "http" && !insecure_http && !url.host_str().is_some_and(is_loopback) {
            return cx
                .fail("plain HTTP is allowed only on loopback", "use https, or set `insecure_http: true`");
        }
        if let Some((namespace, address)) = cx.namespace().zip(address_in(&url)) {
            cx.check(namespace.reach.check(address), Reach::FIX)?;
        }
        Some(Self { url, socket: None })
    }

    /// For logs: without a user, a password or a query.
    pub fn without_secrets(&self) -> String {
        match &self.socket {
            Some(socket) => format!("unix:{}:{}", socket.display(), self.url.path()),
            None => format!("{}{}", self.url.origin().ascii_serialization(), self.url.path()),
        }
    }

    pub fn is_local(&self) -> bool {
        self.url.host_str().is_some_and(is_loopback)
    }
}

pub fn is_loopback(host: &str) -> bool {
    let host = host.trim_end_matches('.');
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.to_canonical().is_loopback())
}
