//! The `listen` section.

mod address;
mod tls;

use std::fmt;
use std::sync::Arc;

use rustls::ServerConfig;
use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::{Deserialize, Deserializer, de};

pub use address::Address;

use crate::load::ConfigContext;
use tls::ListenerTls;

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListenSettings {
    /// ext_authz, ext_proc, health and reflection. Default 127.0.0.1:9191.
    grpc: Option<Written>,
    /// /healthz, /readyz, /status and /metrics. Default 127.0.0.1:9192.
    admin: Option<Written>,
    /// Envoy's and Emissary's HTTP protocol.
    http: Option<Written>,
    /// nginx, Caddy, Traefik and ingress-nginx.
    forward_auth: Option<Written>,
    /// The approvals API and the inbox.
    approvals: Option<Written>,
}

/// `HOST:PORT`, `unix:PATH`, or a map with more settings.
#[derive(Debug, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "Listener")]
enum Written {
    Address(String),
    Detailed(ListenerSettings),
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ListenerSettings {
    address: String,
    tls: Option<ListenerTls>,
    /// On `http`: the prefix that the gateway puts before each path.
    path_prefix: Option<String>,
    /// On `forward_auth`: whose headers describe the client's request.
    proxy: Option<Proxy>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Proxy {
    /// `x-forwarded-method`, `x-forwarded-host` and `x-forwarded-uri`, as from nginx, Caddy and Traefik.
    #[default]
    Generic,
    /// `x-original-method` and `x-original-url`.
    IngressNginx,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Grpc,
    Admin,
    Http,
    ForwardAuth,
    Approvals,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Grpc => "grpc",
            Self::Admin => "admin",
            Self::Http => "http",
            Self::ForwardAuth => "forward_auth",
            Self::Approvals => "approvals",
        }
    }
}

#[derive(Clone)]
pub struct Listener {
    pub role: Role,
    pub address: Address,
    pub tls: Option<Arc<ServerConfig>>,
    pub path_prefix: String,
    pub proxy: Proxy,
}

impl Listener {
    pub fn plain(role: Role, address: Address) -> Self {
        Self { role, address, tls: None, path_prefix: String::new(), proxy: Proxy::default() }
    }
}

impl ListenSettings {
    pub fn compile(
        &self,
        overrides: &[(Role, Address)],
        has_approvals: bool,
        cx: &ConfigContext,
    ) -> Vec<Listener> {
        // Taken apart, so that a new key does not compile until it has a role.
        let Self { grpc, admin, http, forward_auth, approvals } = self;
        let roles = [
            (Role::Grpc, grpc, Some("127.0.0.1:9191")),
            (Role::Admin, admin, Some("127.0.0.1:9192")),
            (Role::Http, http, None),
            (Role::ForwardAuth, forward_auth, None),
            (Role::Approvals, approvals, None),
        ];
        if approvals.is_some() && !has_approvals {
            cx.key("approvals").error(
                "this listener has nothing to serve",
                "add `approvals: {authenticate: NAME}` at the top of the file",
            );
        }
        let mut listeners: Vec<Listener> = Vec::new();
        for (role, written, default) in roles {
            let bare = |address: &str| ListenerSettings {
                address: address.to_owned(),
                ..ListenerSettings::default()
            };
            let settings = match written {
                Some(Written::Detailed(settings)) => Some(settings.clone()),
                Some(Written::Address(address)) => Some(bare(address)),
                None => default.map(bare),
            };
            let cx = cx.key(role.name());
            let Some(mut listener) = settings.and_then(|settings| settings.compile(role, &cx)) else {
                continue;
            };
            if let Some((_, address)) = overrides.iter().find(|(overridden, _)| *overridden == role) {
                listener.address = address.clone();
            }
            let is_any_port = matches!(listener.address, Address::Tcp(address) if address.port() == 0);
            if let Some(other) =
                listeners.iter().find(|other| other.address == listener.address && !is_any_port)
            {
                cx.error(
                    format!("`{}` listens on {} too", other.role.name(), other.address),
                    "give each its own address",
                );
            }
            listeners.push(listener);
        }
        listeners
    }
}

impl ListenerSettings {
    fn compile(&self, role: Role, cx: &ConfigContext) -> Option<Listener> {
        let path_prefix = self.path_prefix.as_deref().unwrap_or_default();
        if !path_prefix.is_empty() && (role != Role::Http || !path_prefix.starts_with('/')) {
            cx.key("path_prefix").error(
                "a `path_prefix` starts with a slash, and is for the `http` listener",
                "correct or remove it",
            );
        }
        if self.proxy.is_some() && role != Role::ForwardAuth {
            cx.key("proxy").error("`proxy` is for the `forward_auth` listener", "remove it");
        }
        let tls = self.tls.clone().filter(|tls| !tls.is_skipped(cx));
        let tls = cx.optional("tls", &tls, |tls, cx| tls.compile(role, cx).map(Arc::new));
        let address = match cx
            .check(self.address.parse(), "write 127.0.0.1:9191, 0.0.0.0:9191, \"[::]:9191\" or unix:PATH")?
        {
            Address::Unix(path) => Address::Unix(cx.resolve(&path)),
            tcp => tcp,
        };
        Some(Listener {
            role,
            address,
            tls: tls?,
            path_prefix: path_prefix.to_owned(),
            proxy: self.proxy.unwrap_or_default(),
        })
    }
}

/// By hand, because serde's `untagged` would hide which key of the map is wrong.
impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Written;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("an address such as 127.0.0.1:9191, or a map with `address`")
            }

            fn visit_str<E>(self, address: &str) -> Result<Written, E> {
                Ok(Written::Address(address.to_owned()))
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Written, A::Error> {
                ListenerSettings::deserialize(MapAccessDeserializer::new(map)).map(Written::Detailed)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}
