//! Where a listener listens.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use crate::outbound::Endpoint;

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Address {
    /// Whether a call to `endpoint` would arrive here. Other names of this machine are caught at run time.
    pub fn serves(&self, endpoint: &Endpoint) -> bool {
        match (self, &endpoint.socket) {
            (Self::Unix(ours), Some(theirs)) => {
                std::path::absolute(ours).ok() == std::path::absolute(theirs).ok()
            }
            (Self::Tcp(ours), None) => {
                let host = endpoint.url.host_str().unwrap_or_default().trim_matches(['[', ']']);
                let is_same_host = match host.parse::<std::net::IpAddr>() {
                    Ok(ip) => {
                        ip == ours.ip()
                            || ip.is_unspecified()
                            || (ours.ip().is_unspecified() && ip.is_loopback())
                    }
                    Err(_) => endpoint.is_local() && (ours.ip().is_unspecified() || ours.ip().is_loopback()),
                };
                is_same_host && endpoint.url.port_or_known_default() == Some(ours.port())
            }
            _ => false,
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let local = |port: &str| Some(SocketAddr::from(([127, 0, 0, 1], port.parse().ok()?)));
        match text.strip_prefix("unix:") {
            Some(path) if !path.is_empty() => Ok(Self::Unix(path.into())),
            _ => (text.parse().ok().or_else(|| local(text.strip_prefix("localhost:")?)).map(Self::Tcp))
                .ok_or_else(|| format!("{text:?} is not an IP address with a port, or unix:PATH")),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}
