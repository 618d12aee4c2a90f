//! A request written by a person, for `explain` and `test`.

use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use serde_json::{Map, Value};

use crate::engine::Snapshot;
use crate::load::suggest;
use crate::request::{
    AssumedCertificate, Body, Capabilities, Destination, FilterMetadata, Headers, Peer, Request,
};

pub struct Sample<'a> {
    pub method: &'a str,
    pub url: &'a str,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
    pub source_ip: Option<IpAddr>,
    pub source_principal: Option<&'a str>,
    pub connection: ConnectionArgs,
    pub context: Vec<(String, String)>,
    pub now: Option<SystemTime>,
}

/// What only some gateways tell. Each is missing unless it is given.
#[derive(clap::Args)]
pub struct ConnectionArgs {
    /// The gateway's address, to which the client connected
    #[arg(long, value_name = "IP:PORT")]
    pub destination: Option<SocketAddr>,
    /// The identity in the gateway's own certificate
    #[arg(long, value_name = "NAME")]
    pub destination_principal: Option<String>,
    /// The TLS server name
    #[arg(long, value_name = "NAME")]
    pub sni: Option<String>,
    /// What rules read as `request.certificate`, such as {"subject": "CN=ada"}
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<AssumedCertificate>(text))]
    pub certificate: Option<AssumedCertificate>,
    /// What earlier filters set, by namespace, which rules read as `request.metadata`
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Map<String, Value>>(text))]
    pub filter_metadata: Option<Map<String, Value>>,
}

impl Sample<'_> {
    /// The URL is split by hand: a parser would tidy the very spellings that a policy must be tried on.
    pub fn request(mut self) -> Result<Request, String> {
        let (scheme, rest) = self.url.split_once("://").unwrap_or(("http", self.url));
        let (authority, uri) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.is_empty() || self.method.is_empty() || !matches!(scheme, "http" | "https") {
            return Err(format!("{:?} is not a request to a host; write https://HOST/PATH", self.url));
        }
        let has_type = self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type"));
        if let Some(body) = self.body.as_ref().filter(|_| !has_type) {
            let is_json = body.trim_start().starts_with(['{', '[']);
            self.headers.push((
                "content-type".into(),
                if is_json { "application/json" } else { "application/x-www-form-urlencoded" }.into(),
            ));
        }
        if let Some((name, _)) =
            self.headers.iter().find(|(name, _)| http::HeaderName::try_from(name).is_err())
        {
            return Err(format!("{name:?} is not a header's name"));
        }
        let pairs =
            |pairs: Vec<(String, String)>| pairs.into_iter().map(|(name, value)| (name.into(), value.into()));
        let headers = Headers::from_lines(pairs(self.headers));
        let ConnectionArgs { destination, destination_principal, sni, certificate, filter_metadata } =
            self.connection;
        Ok(Request {
            method: self.method.into(),
            scheme: scheme.into(),
            authority: headers.get("host").cloned().unwrap_or_else(|| authority.into()),
            uri: if uri.starts_with('/') { uri.into() } else { format!("/{uri}").into() },
            headers,
            body: Body::Whole(self.body.unwrap_or_default().into()),
            peer: Peer {
                address: self.source_ip.map(|ip| SocketAddr::new(ip, 0)),
                principal: self.source_principal.unwrap_or_default().into(),
                assumed_certificate: certificate.map(Box::new),
                ..Peer::default()
            },
            destination: Destination::new(destination, &destination_principal.unwrap_or_default()),
            sni: sni.unwrap_or_default().into(),
            metadata: filter_metadata.map(FilterMetadata::new).unwrap_or_default(),
            context: pairs(self.context).collect(),
            simulated_time: self.now,
            capabilities: Capabilities { replace_body: true, ..Capabilities::of_envoy() },
            ..Request::default()
        })
    }
}

pub fn check_authenticator(name: Option<&str>, snapshot: &Snapshot) -> Result<(), String> {
    let known = || snapshot.all_authenticators().map(|(name, _)| name);
    match name.filter(|name| !known().any(|known| known == name)) {
        Some(name) => Err(format!("there is no authenticator `{name}`; {}", suggest(name, known()))),
        None => Ok(()),
    }
}
