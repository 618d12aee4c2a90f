//! What a gateway can tell of its own end of the client's connection, and of its earlier filters.
//! Envoy's messages stay encoded until a rule reads them.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use bytestring::ByteString;
use envoy_types::pb::envoy::config::core::v3::{self as core, address::Address};
use envoy_types::pb::envoy::service::auth::v3::attribute_context;
use envoy_types::pb::google::protobuf::{self, value::Kind};
use prost::Message;
use serde_json::{Map, Value};

/// Up to this, a double holds every integer.
const MAX_EXACT_INTEGER: f64 = 9_007_199_254_740_991.0;

/// Where the client connected to.
#[derive(Clone, Default)]
pub enum Destination {
    #[default]
    Unknown,
    /// An `AttributeContext.Peer`.
    Encoded(Bytes),
    Given(Arc<(Option<SocketAddr>, String)>),
}

impl Destination {
    pub fn new(address: Option<SocketAddr>, principal: &str) -> Self {
        if address.is_none() && principal.is_empty() {
            return Self::Unknown;
        }
        Self::Given(Arc::new((address, principal.into())))
    }

    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Unknown => None,
            Self::Given(given) => given.0,
            Self::Encoded(bytes) => match attribute_context::Peer::decode(&**bytes).ok()?.address?.address? {
                Address::SocketAddress(socket) => {
                    let port = match socket.port_specifier {
                        Some(core::socket_address::PortSpecifier::PortValue(port)) => port.try_into().ok()?,
                        _ => 0,
                    };
                    Some(SocketAddr::new(socket.address.parse().ok()?, port))
                }
                _ => None,
            },
        }
    }

    /// The identity in the gateway's own certificate.
    pub fn principal(&self) -> Option<String> {
        let principal = match self {
            Self::Unknown => return None,
            Self::Given(given) => given.1.clone(),
            Self::Encoded(bytes) => attribute_context::Peer::decode(&**bytes).ok()?.principal,
        };
        (!principal.is_empty()).then_some(principal)
    }
}

/// The dynamic metadata that earlier filters set, by namespace.
#[derive(Clone, Default)]
pub enum FilterMetadata {
    #[default]
    Unknown,
    /// An `envoy.config.core.v3.Metadata`.
    Encoded(Bytes),
    Given(Arc<GivenMetadata>),
}

#[derive(Clone, Default)]
pub struct GivenMetadata {
    namespaces: Map<String, Value>,
    /// The namespaces with a value that the gateway could not show.
    incomplete: Vec<ByteString>,
}

impl FilterMetadata {
    pub fn new(namespaces: Map<String, Value>) -> Self {
        Self::Given(Arc::new(GivenMetadata { namespaces, incomplete: Vec::new() }))
    }

    /// A value of `None` is one that the gateway could not show.
    pub fn add<'a>(&mut self, namespace: &str, members: impl IntoIterator<Item = (&'a str, Option<Value>)>) {
        let mut given = match std::mem::take(self) {
            Self::Given(given) => Arc::unwrap_or_clone(given),
            _ => GivenMetadata::default(),
        };
        let whole = members.into_iter().map(|(name, member)| Some((name, with_integers(member?)))).collect();
        match whole {
            Some(members) => drop(given.namespaces.insert(namespace.into(), members)),
            None => given.incomplete.push(namespace.into()),
        }
        *self = Self::Given(Arc::new(given));
    }

    /// `None` if there are none, which is also how a gateway looks that was not set up to send them.
    pub fn namespaces(&self) -> Option<Map<String, Value>> {
        let namespaces = match self {
            Self::Unknown => return None,
            Self::Given(given) => given.namespaces.clone(),
            Self::Encoded(bytes) => {
                let namespaces = core::Metadata::decode(&**bytes).ok()?.filter_metadata.into_iter();
                namespaces.map(|(name, fields)| (name, from_struct(fields))).collect()
            }
        };
        (!namespaces.is_empty() || !self.incomplete().is_empty()).then_some(namespaces)
    }

    pub fn incomplete(&self) -> &[ByteString] {
        match self {
            Self::Given(given) => &given.incomplete,
            _ => &[],
        }
    }
}

/// Protobuf has only doubles. A whole one becomes an integer, as it is in the JSON of a token.
fn from_double(number: f64) -> Value {
    if number.fract() == 0.0 && number.abs() <= MAX_EXACT_INTEGER {
        (number as i64).into()
    } else {
        number.into()
    }
}

fn with_integers(value: Value) -> Value {
    match value {
        Value::Number(number) if number.is_f64() => number.as_f64().map_or(Value::Null, from_double),
        Value::Array(items) => items.into_iter().map(with_integers).collect(),
        other => other,
    }
}

fn from_struct(members: protobuf::Struct) -> Value {
    members.fields.into_iter().map(|(name, member)| (name, from_value(member))).collect()
}

fn from_value(value: protobuf::Value) -> Value {
    match value.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::BoolValue(truth)) => truth.into(),
        Some(Kind::NumberValue(number)) => from_double(number),
        Some(Kind::StringValue(text)) => text.into(),
        Some(Kind::ListValue(list)) => list.values.into_iter().map(from_value).collect(),
        Some(Kind::StructValue(members)) => from_struct(members),
    }
}
