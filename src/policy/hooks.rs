//! The webhooks from ToolHive's files, and a route's choice among them.

use std::sync::Arc;

use indexmap::IndexMap;

use crate::backend::Backend;
use crate::load::{ConfigContext, suggest};

#[derive(Clone, Default)]
pub struct Hooks {
    pub mutating: Vec<Arc<Backend>>,
    pub validating: Vec<Arc<Backend>>,
    /// A resource that the route names, and that is not in force. The route refuses until it is.
    pub missing: Option<String>,
}

#[derive(Default)]
pub struct HookCatalogue {
    /// For a route that does not choose.
    pub all: Hooks,
    /// By the name of their `MCPWebhookConfig`, whatever a later file replaces in `all`.
    pub of_resource: IndexMap<String, Hooks>,
}

impl Hooks {
    pub fn is_empty(&self) -> bool {
        self.mutating.is_empty() && self.validating.is_empty()
    }

    fn named(&self, name: &str) -> Self {
        let pick =
            |hooks: &[Arc<Backend>]| hooks.iter().filter(|hook| **hook.name() == *name).cloned().collect();
        Self { mutating: pick(&self.mutating), validating: pick(&self.validating), missing: None }
    }

    fn add(&mut self, more: &Self) {
        for (ours, theirs) in [(&mut self.mutating, &more.mutating), (&mut self.validating, &more.validating)]
        {
            for hook in theirs {
                if !ours.iter().any(|known| Arc::ptr_eq(known, hook)) {
                    ours.push(hook.clone());
                }
            }
        }
    }
}

impl HookCatalogue {
    pub fn choose(&self, names: Option<&[String]>, cx: &ConfigContext) -> Hooks {
        let Some(names) = names else { return self.all.clone() };
        let mut chosen = Hooks::default();
        for (index, name) in names.iter().enumerate() {
            let mut found = self.of_resource.get(name).cloned().unwrap_or_default();
            found.add(&self.all.named(name));
            if found.is_empty() && cx.namespace().is_some() {
                cx.index(index).warn(
                    format!("the namespace has no accepted MCPWebhookConfig `{name}`, so this route refuses"),
                    "apply one, or see its status",
                );
                chosen.missing = Some(name.clone());
            } else if found.is_empty() {
                cx.index(index).error(format!("no hook is named `{name}`"), self.fix_for(name));
            }
            chosen.add(&found);
        }
        chosen
    }

    fn fix_for(&self, name: &str) -> String {
        if self.all.is_empty() {
            return "give its file with --webhook-config; a backend of the policy goes in `check` or `mutate`".into();
        }
        let hooks = self.all.mutating.iter().chain(&self.all.validating).map(|hook| &**hook.name());
        suggest(name, hooks.chain(self.of_resource.keys().map(String::as_str)).collect::<Vec<_>>())
    }
}
