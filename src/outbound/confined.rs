//! Holds a namespace's connections to the addresses that it may call.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use url::{Host, Url};

use crate::load::Reach;

/// On each of a namespace's HTTP calls. Doorward's listeners believe whoever reaches them, and a Service can
/// lead back to them, so they refuse a call that has it.
pub const NAMESPACE_HEADER: &str = "x-doorward-namespace";

/// Gives the HTTP and Redis clients only addresses within reach.
#[derive(Clone)]
pub struct Resolver(pub Arc<Reach>);

impl reqwest::dns::Resolve for Resolver {
    fn resolve(&self, name: reqwest::dns::Name) -> reqwest::dns::Resolving {
        let found = self.0.clone().resolve(name.as_str().to_owned(), 0);
        Box::pin(async move { Ok(Box::new(found.await?.into_iter()) as _) })
    }
}

impl redis::io::AsyncDNSResolver for Resolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> redis::RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let found = self.0.clone().resolve(host.to_owned(), port);
        Box::pin(async move { Ok(Box::new(found.await?.into_iter()) as _) })
    }
}

/// The HTTP client asks no resolver about a host that is an address already.
pub fn address_in(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        Host::Domain(_) => None,
    }
}
