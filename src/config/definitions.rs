//! What hosts refer to by name, compiled alike for a policy file and for a resource.

use std::sync::Arc;

use super::Listener;
use crate::backend::{Backend, BackendSettings, Lookup, LookupSettings};
use crate::identity::{AuthenticatorSettings, ConfiguredAuthenticator};
use crate::load::ConfigContext;
use crate::outbound::Endpoint;

pub fn compile_authenticator(
    name: &str,
    settings: &AuthenticatorSettings,
    cx: &ConfigContext,
) -> Option<ConfiguredAuthenticator> {
    match name {
        "anonymous" => cx.fail("`anonymous` means no authenticator", "choose another name"),
        _ => settings.compile(&cx.qualify(name), cx),
    }
}

/// Compiles backends and lookups, if the policy may call them.
#[derive(Clone, Copy)]
pub struct Services<'a> {
    pub privacy: bool,
    pub listeners: &'a [Listener],
}

impl Services<'_> {
    pub fn backend(self, name: &str, settings: &BackendSettings, cx: &ConfigContext) -> Option<Arc<Backend>> {
        let compile = || Backend::compile(&cx.qualify(name), settings, cx);
        self.compile(("backend", name), compile, Backend::endpoint, cx)
    }

    pub fn lookup(self, name: &str, settings: &LookupSettings, cx: &ConfigContext) -> Option<Arc<Lookup>> {
        self.compile(("lookup", name), || Lookup::compile(name, settings, cx), Lookup::endpoint, cx)
    }

    fn compile<T>(
        self,
        (kind, name): (&str, &str),
        compile: impl FnOnce() -> Option<T>,
        endpoint: fn(&T) -> &Endpoint,
        cx: &ConfigContext,
    ) -> Option<Arc<T>> {
        if self.privacy {
            return cx.fail(
                format!("`privacy: true` forbids {kind}s, and `{name}` is one"),
                format!("remove the {kind}, or `privacy`"),
            );
        }
        let service = compile()?;
        if let Some(listener) =
            self.listeners.iter().find(|listener| listener.address.serves(endpoint(&service)))
        {
            return cx.key("url").fail(
                format!("this is Doorward's own `{}` listener", listener.role.name()),
                "point it at the policy service",
            );
        }
        Some(Arc::new(service))
    }
}
