//! ToolHive's webhook files: its own format, its RFC's spelling, and `MCPWebhookConfig` manifests.

mod hook;

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde_json::Value;

use super::{Sources, yaml};
use crate::backend::{Backend, BackendSettings, Purpose};
use crate::load::{ConfigContext, LoadSession, lookalike, suggest};
use crate::policy::{HookCatalogue, Hooks};
use hook::Hook;

const MANIFEST_KIND: &str = "MCPWebhookConfig";
const VALIDATING: [&str; 2] = ["validating", "validating_webhooks"];
const MUTATING: [&str; 2] = ["mutating", "mutating_webhooks"];

type Named = IndexMap<String, Option<Arc<Backend>>>;

pub fn compile(
    sources: &Sources,
    load: &LoadSession,
    backend: impl Fn(&str, &BackendSettings, &ConfigContext) -> Option<Arc<Backend>>,
) -> HookCatalogue {
    // A later hook with the same name replaces the earlier one, in its place.
    let (mut validating, mut mutating) = (Named::new(), Named::new());
    let mut of_resource = IndexMap::<String, Hooks>::new();
    for path in &sources.webhook_config {
        let Some(documents) = read(path, load) else { continue };
        let mistakes_before = load.diagnostics.borrow().len();
        let mut found = 0;
        let mut flat_names = Vec::new();
        for (spec, manifest, cx) in documents.iter().flat_map(|document| specs(document, load.context(path)))
        {
            let resource = manifest.and_then(|manifest| manifest["metadata"]["name"].as_str());
            for (entry, purpose, cx) in entries(spec, manifest.is_some(), &cx) {
                found += 1;
                let hook = Hook {
                    entry,
                    is_manifest: manifest.is_some(),
                    secrets: &sources.webhook_secrets,
                    cx: &cx,
                };
                // A flat spec is its resource's only hook.
                let default_name = resource.filter(|_| std::ptr::eq(entry, spec));
                let Some((name, settings)) = hook.read(purpose, default_name) else { continue };
                if default_name.is_some() {
                    // As from two namespaces. The first would silently never be asked.
                    if flat_names.contains(&name.to_owned()) {
                        cx.error(format!("this file has two hooks named `{name}`"), "rename one resource");
                    }
                    flat_names.push(name.to_owned());
                }
                let compiled = backend(name, &settings, &cx);
                let mut own = resource.map(|resource| of_resource.entry(resource.to_owned()).or_default());
                let (all, own) = match purpose {
                    Purpose::Validate | Purpose::LookUp => {
                        (&mut validating, own.as_mut().map(|own| &mut own.validating))
                    }
                    Purpose::Mutate => (&mut mutating, own.as_mut().map(|own| &mut own.mutating)),
                };
                if let Some((own, hook)) = own.zip(compiled.clone()) {
                    match own.iter().position(|known| known.name() == hook.name()) {
                        Some(index) => own[index] = hook,
                        None => own.push(hook),
                    }
                }
                all.insert(name.to_owned(), compiled);
            }
        }
        let is_explained = load.diagnostics.borrow().len() > mistakes_before;
        if found == 0 && !is_explained {
            load.context(path).error(
                "this file yields no hooks",
                format!("it needs a `validating` or `mutating` list, or a {MANIFEST_KIND}"),
            );
        }
    }
    let compiled = |hooks: Named| hooks.into_values().flatten().collect();
    HookCatalogue {
        all: Hooks { validating: compiled(validating), mutating: compiled(mutating), missing: None },
        of_resource,
    }
}

/// The hooks of one `MCPWebhookConfig` in a namespace.
pub fn compile_resource(
    spec: &Value,
    resource: &str,
    most: usize,
    cx: &ConfigContext,
    backend: impl Fn(&str, &BackendSettings, &ConfigContext) -> Option<Arc<Backend>>,
) -> Option<Hooks> {
    let entries = entries(spec, true, cx);
    if !(1..=most).contains(&entries.len()) {
        return cx.fail(
            format!("the resource has {} hooks", entries.len()),
            format!("list from 1 to {most} under `validating` or `mutating`"),
        );
    }
    let mut hooks = Hooks::default();
    for (entry, purpose, cx) in entries {
        let hook = Hook { entry, is_manifest: true, secrets: Path::new(""), cx: &cx };
        let read = hook.read(purpose, std::ptr::eq(entry, spec).then_some(resource));
        let Some(hook) = read.and_then(|(name, settings)| backend(name, &settings, &cx)) else { continue };
        let list = if purpose == Purpose::Mutate { &mut hooks.mutating } else { &mut hooks.validating };
        if list.iter().any(|known| known.name() == hook.name()) {
            cx.key("name").error("two hooks of this list have one name", "rename one");
        }
        list.push(hook);
    }
    Some(hooks)
}

fn read(path: &Path, load: &LoadSession) -> Option<Vec<Value>> {
    let cx = load.context(path);
    if path.extension().is_some_and(|extension| extension == "json") {
        let parsed = serde_json::from_str(&yaml::read_text(path, load)?);
        let report = |error: serde_json::Error| {
            cx.error_at(
                Some((error.line(), error.column())),
                "this is not valid JSON",
                "check the commas and quotes near here",
            )
        };
        return parsed.map(|document| vec![document]).map_err(report).ok();
    }
    cx.check(yaml::read_all(path, load)?.iter().map(serde_json::to_value).collect(), "use text for keys")
}

/// The objects in a document that hold hooks, each with its manifest if it has one.
fn specs<'a>(
    document: &'a Value,
    cx: ConfigContext<'a>,
) -> Vec<(&'a Value, Option<&'a Value>, ConfigContext<'a>)> {
    match (document.get("kind").and_then(Value::as_str), document.get("items").and_then(Value::as_array)) {
        (None, _) => vec![(document, None, cx)],
        (Some(MANIFEST_KIND), _) => vec![(&document["spec"], Some(document), cx.key("spec"))],
        (Some(_), items) => {
            let items = items.into_iter().flatten().enumerate();
            items.flat_map(|(index, item)| specs(item, cx.key("items").index(index))).collect()
        }
    }
}

/// The hooks in a spec's lists, or the spec itself if it is one hook, as in the RFC's manifest.
fn entries<'a>(
    spec: &'a Value,
    is_manifest: bool,
    cx: &ConfigContext<'a>,
) -> Vec<(&'a Value, Purpose, ConfigContext<'a>)> {
    refuse_misspelt(spec, &[VALIDATING, MUTATING].concat(), cx);
    let mut entries = Vec::new();
    if is_manifest && (spec.get("url").is_some() || spec.get("type").is_some()) {
        match spec["type"].as_str() {
            Some("validating") => entries.push((spec, Purpose::Validate, cx.clone())),
            Some("mutating") => entries.push((spec, Purpose::Mutate, cx.clone())),
            _ => cx
                .key("type")
                .error("the hook's type is missing or unknown", "write `validating` or `mutating`"),
        }
    }
    for (keys, purpose) in [(VALIDATING, Purpose::Validate), (MUTATING, Purpose::Mutate)] {
        for key in keys.into_iter().filter(|key| !spec[key].is_null()) {
            let cx = cx.key(key);
            let list = spec[key].as_array().ok_or(format!("`{key}` is not a list"));
            let list = cx.check(list, "start each hook with `- name:`").into_iter().flatten();
            entries.extend(list.enumerate().map(|(index, entry)| (entry, purpose, cx.index(index))));
        }
    }
    entries
}

/// ToolHive ignores unknown keys. So do we, unless one looks like a slip that would drop a check.
fn refuse_misspelt(object: &Value, known: &[&str], cx: &ConfigContext) {
    for key in object
        .as_object()
        .into_iter()
        .flat_map(|members| members.keys())
        .filter(|key| !known.contains(&key.as_str()))
    {
        if lookalike(key, known).is_some() {
            cx.key(key).error(format!("unknown key `{key}`"), suggest(key, known));
        }
    }
}
