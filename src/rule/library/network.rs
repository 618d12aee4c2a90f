//! `ip` and `cidr`, as Kubernetes has them.

use std::any::Any;
use std::net::IpAddr;

use cel::common::types::{CelInt, CelString, Kind, STRING_TYPE, Type};
use cel::common::value::{CowVal, StaticVal, Val};
use cel::{Env, ExecutionError};
use ipnet::IpNet;

use super::{Arguments, Declared, Outcome, argument, function, method, truth};
use crate::rule::value;

const IP: Type = Type::simple_type(Kind::Opaque, "net.IP");
const CIDR: Type = Type::simple_type(Kind::Opaque, "net.CIDR");

#[derive(Clone, Debug, PartialEq)]
struct Ip(IpAddr);

/// It keeps the address that it was written with, which may be inside the network.
#[derive(Clone, Debug, PartialEq)]
struct Cidr(IpNet);

/// Refuses `::ffff:10.0.0.1`, as CEL's specification does. In hex, such an address is the IPv4 one.
pub fn parse_ip(text: &str) -> Option<IpAddr> {
    parse_any_ip(text).filter(|address| !(address.is_ipv4() && text.contains(':') && text.contains('.')))
}

/// Takes an IPv4-mapped address for the IPv4 one, which is how a dual-stack proxy names such a client.
pub fn parse_any_ip(text: &str) -> Option<IpAddr> {
    text.parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

/// Stricter than ipnet, which reads `010` as ten where other programs read eight.
pub fn parse_cidr(text: &str) -> Option<IpNet> {
    let (address, digits) = text.split_once('/')?;
    let address = address.parse::<IpAddr>().ok().filter(|address| *address == address.to_canonical())?;
    let is_plain = digits == "0" || digits.starts_with(|digit| matches!(digit, '1'..='9'));
    IpNet::new(address, digits.parse().ok().filter(|_| is_plain)?).ok()
}

/// The text of an address or a network.
pub fn text_of(value: &dyn Val) -> Option<String> {
    let address = value.downcast_ref::<Ip>().map(|address| address.0.to_string());
    address.or_else(|| value.downcast_ref::<Cidr>().map(|network| network.0.to_string()))
}

pub fn declare(env: &mut Env) -> Declared {
    for kind in [IP, CIDR] {
        env.add_type(kind.to_owned())?;
        function(env, "string", [kind], |arguments| {
            let text = arguments.first().and_then(|value| text_of(value.as_ref()));
            Ok(value::string(text.unwrap_or_default()).into())
        })?;
    }
    declare_addresses(env)?;
    declare_networks(env)
}

fn declare_addresses(env: &mut Env) -> Declared {
    function(env, "ip", [STRING_TYPE], |it| Ok(CowVal::owned(Ip(parsed(&it, 0, "ip", parse_ip)?))))?;
    function(env, "isIP", [STRING_TYPE], |it| truth(parse_ip(argument::<CelString>(&it, 0)?).is_some()))?;
    function(env, "ip.isCanonical", [STRING_TYPE], |it| {
        let canonical = parsed(&it, 0, "ip.isCanonical", parse_ip)?.to_string();
        truth(canonical == argument::<CelString>(&it, 0)?.inner())
    })?;
    method(env, "family", IP, [], |it| integer(if address(&it)?.is_ipv4() { 4 } else { 6 }))?;
    method(env, "isUnspecified", IP, [], |it| truth(address(&it)?.is_unspecified()))?;
    method(env, "isLoopback", IP, [], |it| truth(address(&it)?.is_loopback()))?;
    method(env, "isLinkLocalUnicast", IP, [], |it| truth(is_link_local(address(&it)?)))?;
    method(env, "isLinkLocalMulticast", IP, [], |it| {
        truth(match address(&it)? {
            IpAddr::V4(address) => matches!(address.octets(), [224, 0, 0, _]),
            IpAddr::V6(address) => address.segments()[0] & 0xff0f == 0xff02,
        })
    })?;
    method(env, "isGlobalUnicast", IP, [], |it| {
        let address = address(&it)?;
        let is_special = address.is_unspecified() || address.is_loopback() || address.is_multicast();
        truth(!is_special && !is_link_local(address) && address != std::net::Ipv4Addr::BROADCAST)
    })
}

fn declare_networks(env: &mut Env) -> Declared {
    function(env, "cidr", [STRING_TYPE], |it| Ok(CowVal::owned(Cidr(parsed(&it, 0, "cidr", parse_cidr)?))))?;
    function(env, "isCIDR", [STRING_TYPE], |it| truth(parse_cidr(argument::<CelString>(&it, 0)?).is_some()))?;
    method(env, "containsIP", CIDR, [IP], |it| truth(network(&it)?.contains(&argument::<Ip>(&it, 1)?.0)))?;
    method(env, "containsIP", CIDR, [STRING_TYPE], |it| {
        truth(network(&it)?.contains(&parsed(&it, 1, "containsIP", parse_any_ip)?))
    })?;
    method(env, "containsCIDR", CIDR, [CIDR], |it| {
        truth(network(&it)?.contains(&argument::<Cidr>(&it, 1)?.0))
    })?;
    method(env, "containsCIDR", CIDR, [STRING_TYPE], |it| {
        truth(network(&it)?.contains(&parsed(&it, 1, "containsCIDR", parse_cidr)?))
    })?;
    method(env, "ip", CIDR, [], |it| Ok(CowVal::owned(Ip(network(&it)?.addr()))))?;
    method(env, "masked", CIDR, [], |it| Ok(CowVal::owned(Cidr(network(&it)?.trunc()))))?;
    method(env, "prefixLength", CIDR, [], |it| integer(network(&it)?.prefix_len().into()))
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

fn address(arguments: &Arguments) -> Result<IpAddr, ExecutionError> {
    Ok(argument::<Ip>(arguments, 0)?.0)
}

fn network(arguments: &Arguments) -> Result<IpNet, ExecutionError> {
    Ok(argument::<Cidr>(arguments, 0)?.0)
}

fn parsed<T>(
    arguments: &Arguments,
    index: usize,
    function: &str,
    parse: fn(&str) -> Option<T>,
) -> Result<T, ExecutionError> {
    let parsed = parse(argument::<CelString>(arguments, index)?);
    parsed.ok_or_else(|| ExecutionError::function_error(function, "it cannot be parsed"))
}

fn integer<'b, 'v>(number: i64) -> Outcome<'b, 'v> {
    Ok(CowVal::owned(CelInt::from(number)))
}

macro_rules! opaque_values {
    ($($name:ident: $kind:ident),*) => {$(
        impl Val for $name {
            fn get_type(&self) -> &Type {
                Self::cel_type()
            }

            fn cel_type() -> &'static Type {
                static TYPE: Type = $kind;
                &TYPE
            }

            fn equals(&self, other: &dyn Val) -> bool {
                other.downcast_ref() == Some(self)
            }

            fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
                Box::new(self.clone())
            }

            fn as_any(&self) -> Option<&dyn Any> {
                Some(self)
            }
        }

        impl StaticVal for $name {}
    )*};
}

opaque_values!(Ip: IP, Cidr: CIDR);
