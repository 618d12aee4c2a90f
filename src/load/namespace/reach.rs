//! The addresses that a namespace's settings may call.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::Semaphore;

/// A lookup holds a thread that all share, for as long as the name's server stays silent.
const MAX_LOOKUPS: usize = 8;
/// Metadata services that are not link-local: Alibaba's, Azure's, and AWS's and Google's over IPv6.
const METADATA: [IpAddr; 5] = [
    IpAddr::V4(Ipv4Addr::new(100, 100, 100, 200)),
    IpAddr::V4(Ipv4Addr::new(168, 63, 129, 16)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)),
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x23)),
    IpAddr::V6(Ipv6Addr::new(0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254)),
];

/// What the platform allows beyond the addresses that any namespace may call.
#[derive(Debug)]
pub struct Reach {
    pub networks: Vec<IpNet>,
    pub sockets: Vec<PathBuf>,
    lookups: Arc<Semaphore>,
}

#[derive(Debug, thiserror::Error)]
#[error("a namespace may not call a loopback, link-local or metadata address, nor one of Doorward's own")]
pub struct OutOfReach;

impl Reach {
    pub const FIX: &str =
        "call a Service, or have the platform add this to the namespace's `allow_addresses`";

    pub fn new(networks: Vec<IpNet>, sockets: Vec<PathBuf>) -> Self {
        Self { networks, sockets, lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)) }
    }

    pub fn has_socket(&self, path: &Path) -> bool {
        self.sockets.iter().any(|socket| socket == path)
    }

    /// Judges by the address alone, so every replica and `validate` agree.
    pub fn check(&self, address: IpAddr) -> Result<(), OutOfReach> {
        if self.is_listed(address) || !is_special(address) { Ok(()) } else { Err(OutOfReach) }
    }

    /// The same, for a connection from this machine, whose own addresses lead to Doorward's listeners.
    pub fn check_here(&self, address: IpAddr) -> Result<(), OutOfReach> {
        self.check(address)?;
        if self.is_listed(address) || !is_own(address.to_canonical()) { Ok(()) } else { Err(OutOfReach) }
    }

    /// The addresses of `host` that may be called. The connection is made to these, so no second answer counts.
    pub async fn resolve(self: Arc<Self>, host: String, port: u16) -> io::Result<Vec<SocketAddr>> {
        let turn = self.lookups.clone().acquire_owned().await.map_err(io::Error::other)?;
        let look_up = move || {
            let found = (host.as_str(), port).to_socket_addrs();
            drop(turn);
            let allowed: Vec<_> = found?.filter(|address| self.check_here(address.ip()).is_ok()).collect();
            if allowed.is_empty() { Err(io::Error::other(OutOfReach)) } else { Ok(allowed) }
        };
        tokio::task::spawn_blocking(look_up).await?
    }

    fn is_listed(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&address.to_canonical()))
    }
}

fn is_special(address: IpAddr) -> bool {
    let address = address.to_canonical();
    METADATA.contains(&address)
        || address.is_multicast()
        || match address {
            IpAddr::V4(v4) => {
                v4.is_loopback() || v4.is_link_local() || v4.is_broadcast() || v4.octets()[0] == 0
            }
            IpAddr::V6(v6) => match v6.segments() {
                [0, 0, 0, 0, 0, 0, ..] => true,
                // NAT64 carries an IPv4 address.
                [0x64, 0xff9b, ..] => is_special(Ipv4Addr::from_bits(v6.to_bits() as u32).into()),
                _ => v6.is_unicast_link_local(),
            },
        }
}

/// Connecting a UDP socket sends nothing, and shows which address the kernel would send from.
fn is_own(address: IpAddr) -> bool {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let source = UdpSocket::bind((any, 0)).and_then(|socket| {
        socket.connect((address, 9))?;
        socket.local_addr()
    });
    source.is_ok_and(|source| source.ip() == address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn special_addresses_are_refused_in_every_spelling() {
        let reach = Reach::new(Vec::new(), Vec::new());
        let refused = "127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 169.254.169.254 100.100.100.200 224.0.0.1 :: ::1 \
            ::127.0.0.1 ::ffff:127.0.0.1 ::ffff:169.254.169.254 64:ff9b::169.254.169.254 fe80::1 fd00:ec2::254";
        for address in refused.split_whitespace() {
            assert!(reach.check(address.parse().unwrap()).is_err(), "{address}");
        }
        for address in ["10.96.0.10", "192.0.2.1", "::ffff:10.0.0.1", "64:ff9b::192.0.2.1", "fd12::1"] {
            assert!(reach.check(address.parse().unwrap()).is_ok(), "{address}");
        }
    }

    #[test]
    fn the_platform_can_allow_a_network() {
        let reach = Reach::new(vec!["127.0.0.1/32".parse().unwrap()], Vec::new());
        let is_allowed = |address: &str| reach.check_here(address.parse().unwrap()).is_ok();
        assert_eq!(["127.0.0.1", "::ffff:127.0.0.1", "127.0.0.2"].map(is_allowed), [true, true, false]);
    }

    #[test]
    fn an_address_of_this_machine_is_known() {
        assert!(is_own(Ipv4Addr::LOCALHOST.into()));
    }
}
