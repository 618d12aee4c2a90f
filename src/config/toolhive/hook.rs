//! One hook of a ToolHive file, in any of its spellings, as a backend's settings.

use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::refuse_misspelt;
use crate::backend::{BackendSettings, Dialect, OnError, Purpose};
use crate::load::{ConfigContext, Period};
use crate::outbound::TlsSettings;

pub struct Hook<'a> {
    pub entry: &'a Value,
    pub is_manifest: bool,
    pub secrets: &'a Path,
    pub cx: &'a ConfigContext<'a>,
}

impl<'a> Hook<'a> {
    pub fn read(
        &self,
        purpose: Purpose,
        default_name: Option<&'a str>,
    ) -> Option<(&'a str, BackendSettings)> {
        const SIGNING: [&str; 3] = ["hmac_secret_ref", "signing_secret_ref", "hmacSecretRef"];
        const CLIENT: [&str; 7] = [
            "client_cert",
            "client_key",
            "client_cert_ref",
            "client_cert_path",
            "client_key_path",
            "clientCertSecretRef",
            "clientKeySecretRef",
        ];
        const BEARER: [&str; 2] = ["bearer_token_ref", "bearerTokenSecretRef"];
        refuse_misspelt(
            self.entry,
            &[&SIGNING[..], &BEARER, &["tls_config", "tlsConfig", "timeout"], &CLIENT].concat(),
            self.cx,
        );
        let required = |key| {
            self.text(&[key])
                .or_else(|| self.cx.fail(format!("`{key}` is missing"), format!("add `{key}` here")))
        };
        let (name, url) =
            (self.text(&["name"]).or(default_name).or_else(|| required("name")), required("url"));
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
        let tls = self.tls(skip_verification);
        let settings = BackendSettings {
            timeout: Some(Period(self.timeout()?)),
            url: Some(url?.to_owned()),
            on_error: on_error?,
            // ToolHive answers 403 when a validating hook fails, and 500 when a mutating one does.
            error_status: Some(if purpose == Purpose::Mutate { 500 } else { 403 }),
            bearer_token_file: self.value(&BEARER).and_then(|reference| self.secret(reference)),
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

    fn tls(&self, skip_verification: bool) -> TlsSettings {
        let mut tls = TlsSettings {
            ca_file: self.file("ca_bundle_path", "caSecretRef"),
            cert_file: self.file("client_cert_path", "clientCertSecretRef"),
            key_file: self.file("client_key_path", "clientKeySecretRef"),
            skip_verification,
            ..TlsSettings::default()
        };
        match self.text(&["ca_bundle"]) {
            Some(path) if is_path(path) && tls.ca_file.is_none() => tls.ca_file = Some(path.into()),
            inline => tls.ca = inline.map(String::from),
        }
        if let Some(reference) = self.value(&["client_cert_ref"]) {
            let file = |member: &str, default: &str| {
                let key = reference[member].as_str().unwrap_or(default);
                self.secret(&json!({"name": secret_name(reference), "key": key}))
            };
            (tls.cert_file, tls.key_file) = (file("cert_key", "tls.crt"), file("key_key", "tls.key"));
        }
        match (self.text(&["client_cert"]), self.text(&["client_key"])) {
            // Without `client_key`, the one file holds both.
            (Some(certificate), key) if is_path(certificate) && key.is_none_or(is_path) => {
                (tls.cert_file, tls.key_file) =
                    (Some(certificate.into()), Some(key.unwrap_or(certificate).into()));
            }
            (Some(certificate), Some(key)) if !is_path(certificate) && !is_path(key) => {
                tls.inline_identity = Some(format!("{certificate}\n{key}").into());
            }
            _ if self.value(&["client_cert", "client_key"]).is_some() => self.cx.error(
                "a client certificate needs its key",
                "set `client_cert` and `client_key`, both as paths or both as PEM text",
            ),
            _ => {}
        }
        tls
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
        let own = self.cx.namespace();
        if own.zip(reference["namespace"].as_str()).is_some_and(|(own, named)| own.name != named) {
            return self.cx.fail("a resource reads only its own namespace's Secrets", "remove `namespace`");
        }
        let relative = match (reference.as_str(), secret_name(reference).zip(reference["key"].as_str())) {
            (Some(path), _) if path.starts_with('/') => return Some(path.into()),
            (Some(name), _) => Some(PathBuf::from(name)),
            (None, name_and_key) => name_and_key.map(|(name, key)| Path::new(name).join(key)),
        };
        let inside =
            relative.filter(|path| path.components().all(|part| matches!(part, Component::Normal(_))));
        let path = match own {
            Some(_) => inside,
            None => inside.and_then(|path| std::path::absolute(self.secrets.join(path)).ok()),
        };
        path.or_else(|| {
            self.cx
                .fail("this does not name a secret", "give a name, a `name` and a `key`, or an absolute path")
        })
    }
}

fn secret_name(reference: &Value) -> Option<&str> {
    reference["name"].as_str().or(reference["secret_name"].as_str())
}

/// A mistake quotes a path, so nothing that could be an encoded key may pass for one.
fn is_path(text: &str) -> bool {
    !text.contains(char::is_whitespace) && (text.starts_with('/') || text.contains('.'))
}
