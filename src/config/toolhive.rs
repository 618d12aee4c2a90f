//! ToolHive's webhook files: its own format, its RFC's spelling, and `MCPWebhookConfig` manifests.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::{Sources, yaml};
use crate::backend::{Backend, BackendSettings, Dialect, OnError};
use crate::load::{ConfigContext, LoadSession, Period, nearest};
use crate::outbound::TlsSettings;
use crate::policy::Hooks;

const MANIFEST_KIND: &str = "MCPWebhookConfig";
const VALIDATING: [&str; 2] = ["validating", "validating_webhooks"];
const MUTATING: [&str; 2] = ["mutating", "mutating_webhooks"];

type Named = IndexMap<String, Option<Arc<Backend>>>;

pub fn compile(
    sources: &Sources,
    load: &LoadSession,
    backend: impl Fn(&str, &BackendSettings, &ConfigContext) -> Option<Arc<Backend>>,
) -> Hooks {
    // A later hook with the same name replaces the earlier one, in its place.
    let (mut validating, mut mutating) = (Named::new(), Named::new());
    for path in &sources.webhook_config {
        let Some(documents) = read(path, load) else { continue };
        let mut found = 0;
        for (lists, is_manifest, cx) in
            documents.iter().flat_map(|document| hook_lists(document, load.context(path)))
        {
            refuse_misspelt(lists, &[VALIDATING, MUTATING].concat(), &cx);
            // ToolHive answers 403 when a validating hook fails, and 500 when a mutating one does.
            for (keys, hooks, error_status) in
                [(VALIDATING, &mut validating, 403), (MUTATING, &mut mutating, 500)]
            {
                for (key, list) in keys
                    .into_iter()
                    .filter_map(|key| Some((key, lists.get(key).filter(|list| !list.is_null())?)))
                {
                    let cx = cx.key(key);
                    let entries = cx.check(
                        list.as_array().ok_or(format!("`{key}` is not a list")),
                        "start each hook with `- name:`",
                    );
                    found += entries.map_or(1, Vec::len);
                    hooks.extend(cx.each(entries.map_or(&[][..], |entries| entries), |entry, cx| {
                        let hook = Hook { entry, is_manifest, secrets: &sources.webhook_secrets, cx };
                        let (name, settings) = hook.read(error_status)?;
                        Some((name.to_owned(), backend(name, &settings, cx)))
                    }));
                }
            }
        }
        if found == 0 {
            load.context(path).error(
                "this file yields no hooks",
                format!("it needs a `validating` or `mutating` list, or a {MANIFEST_KIND}"),
            );
        }
    }
    let compiled = |hooks: Named| hooks.into_values().flatten().collect();
    Hooks { validating: compiled(validating), mutating: compiled(mutating) }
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

/// The objects in a document that hold lists of hooks, and whether each is a manifest's.
fn hook_lists<'a>(document: &'a Value, cx: ConfigContext<'a>) -> Vec<(&'a Value, bool, ConfigContext<'a>)> {
    match (document.get("kind").and_then(Value::as_str), document.get("items").and_then(Value::as_array)) {
        (None, _) => vec![(document, false, cx)],
        (Some(MANIFEST_KIND), _) => vec![(&document["spec"], true, cx.key("spec"))],
        (Some(_), items) => {
            let items = items.into_iter().flatten().enumerate();
            items.flat_map(|(index, item)| hook_lists(item, cx.key("items").index(index))).collect()
        }
    }
}

/// ToolHive ignores unknown keys. So do we, unless one looks like a slip that would drop a check.
fn refuse_misspelt(object: &Value, known: &[&str], cx: &ConfigContext) {
    for key in object
        .as_object()
        .into_iter()
        .flat_map(|members| members.keys())
        .filter(|key| !known.contains(&key.as_str()))
    {
        if let Some(meant) = nearest(key, known) {
            cx.key(key).error(format!("unknown key `{key}`"), format!("did you mean `{meant}`?"));
        }
    }
}

struct Hook<'a> {
    entry: &'a Value,
    is_manifest: bool,
    secrets: &'a Path,
    cx: &'a ConfigContext<'a>,
}

impl<'a> Hook<'a> {
    fn read(&self, error_status: u16) -> Option<(&'a str, BackendSettings)> {
        const SIGNING: [&str; 3] = ["hmac_secret_ref", "signing_secret_ref", "hmacSecretRef"];
        refuse_misspelt(
            self.entry,
            &[&SIGNING[..], &["tls_config", "tlsConfig", "timeout"]].concat(),
            self.cx,
        );
        let required = |key| {
            self.text(&[key])
                .or_else(|| self.cx.fail(format!("`{key}` is missing"), format!("add `{key}` here")))
        };
        let (name, url) = (required("name"), required("url"));
        let on_error = match self.text(&["failure_policy", "failurePolicy"]) {
            Some("ignore") => Some(OnError::Allow),
            Some("fail") => Some(OnError::Deny),
            None if self.is_manifest => Some(OnError::Deny),
            _ => self
                .cx
                .key("failure_policy")
                .fail("the failure policy is missing or unknown", "write `fail` or `ignore`"),
        };
        let skip_verification =
            self.value(&["insecure_skip_verify", "insecureSkipVerify"]) == Some(&Value::Bool(true));
        if url.is_some_and(|url| !url.starts_with("https://")) && !skip_verification {
            return self.cx.key("url").fail(
                "a hook's URL must be https",
                "for plain HTTP, set `insecure_skip_verify: true` under `tls_config`",
            );
        }
        let inline_identity = self.text(&["client_cert"]).zip(self.text(&["client_key"]));
        let tls = TlsSettings {
            ca: self.text(&["ca_bundle"]).map(String::from),
            ca_file: self.file("ca_bundle_path", "caSecretRef"),
            cert_file: self.file("client_cert_path", "clientCertSecretRef"),
            key_file: self.file("client_key_path", "clientKeySecretRef"),
            inline_identity: inline_identity.map(|(certificate, key)| format!("{certificate}\n{key}").into()),
            skip_verification,
        };
        if inline_identity.is_none() && self.value(&["client_cert", "client_key"]).is_some() {
            self.cx.error("a client certificate needs its key", "set both `client_cert` and `client_key`");
        }
        let settings = BackendSettings {
            timeout: Some(Period(self.timeout()?)),
            url: url?.to_owned(),
            on_error: on_error?,
            error_status: Some(error_status),
            signing_secret_file: self.value(&SIGNING).and_then(|reference| self.secret(reference)),
            tls,
            insecure_http: skip_verification,
            // ToolHive has no breaker. Under `ignore`, an open one would skip a hook that could have denied.
            breaker: serde_json::from_value(json!({"failures": u32::MAX})).ok(),
            dialect: Dialect::ToolHive,
            ..BackendSettings::default()
        };
        Some((name?, settings))
    }

    fn timeout(&self) -> Option<Duration> {
        let timeout = match self.value(&["timeout"]) {
            None => Some(Duration::from_secs(10)),
            Some(Value::String(text)) => humantime::parse_duration(text).ok(),
            Some(nanoseconds) => nanoseconds.as_u64().map(Duration::from_nanos),
        };
        let in_range =
            timeout.filter(|timeout| (Duration::from_secs(1)..=Duration::from_secs(30)).contains(timeout));
        in_range.or_else(|| {
            self.cx.key("timeout").fail("`timeout` is not from 1s to 30s", "write a time such as 5s")
        })
    }

    /// The first of these keys that the entry or its TLS section has.
    fn value(&self, keys: &[&str]) -> Option<&'a Value> {
        let objects = [self.entry, &self.entry["tls_config"], &self.entry["tlsConfig"]];
        let mut values =
            objects.into_iter().flat_map(|object| keys.iter().filter_map(|key| object.get(*key)));
        values.find(|value| !value.is_null() && *value != "")
    }

    fn text(&self, keys: &[&str]) -> Option<&'a str> {
        self.value(keys)?.as_str()
    }

    fn file(&self, path_key: &str, reference_key: &str) -> Option<PathBuf> {
        self.text(&[path_key]).map(PathBuf::from).or_else(|| self.secret(self.value(&[reference_key])?))
    }

    /// An absolute path is a file. A name, or a name and a key, is looked for in the folder of secrets.
    fn secret(&self, reference: &Value) -> Option<PathBuf> {
        let relative = match (reference.as_str(), reference["name"].as_str().zip(reference["key"].as_str())) {
            (Some(path), _) if path.starts_with('/') => return Some(path.into()),
            (Some(name), _) => Some(PathBuf::from(name)),
            (None, name_and_key) => name_and_key.map(|(name, key)| Path::new(name).join(key)),
        };
        let inside =
            relative.filter(|path| path.components().all(|part| matches!(part, Component::Normal(_))));
        let path = inside.and_then(|path| std::path::absolute(self.secrets.join(path)).ok());
        path.or_else(|| {
            self.cx
                .fail("this does not name a secret", "give a name, a `name` and a `key`, or an absolute path")
        })
    }
}
