//! Resources in files, so that commands judge them as a server in the cluster would.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};

use super::claims::mistake;
use super::{Composer, GROUP, Inventory, Key, Kind, Reason, Resource, Spec, VERSION};
use crate::config::locate::locate_in;
use crate::config::yaml::{self, Document};
use crate::config::{Loaded, PolicyFile, Warnings};
use crate::load::{ConfigContext, Diagnostic, LoadSession, READABLE_LABEL, Secret, Step, decode_text};

/// Each position costs a parse of the file.
const MAX_LOCATED: usize = 200;

#[derive(Default)]
pub struct Manifests {
    inventory: Inventory,
    places: HashMap<Key, Place>,
    pub files: Vec<PathBuf>,
}

#[derive(Clone)]
struct Place {
    file: PathBuf,
    document: usize,
    /// Inside a `List`.
    path: Vec<Step>,
}

impl Manifests {
    /// Reads the files that hold Kubernetes objects, and gives back the others.
    pub fn take_from(paths: Vec<PathBuf>, load: &LoadSession) -> (Self, Vec<PathBuf>) {
        let (mut manifests, mut others) = (Self::default(), Vec::new());
        for path in paths {
            if is_manifest(&path, load) { manifests.read(path, load) } else { others.push(path) }
        }
        (manifests, others)
    }

    /// Where only resources are given: a platform that gives each namespace every domain, and nothing else.
    pub fn assumed_platform(&self, load: &LoadSession) -> Option<Document<PolicyFile>> {
        let namespaces =
            self.inventory.resources.keys().map(|key| (&*key.namespace, json!({"domains": "*"})));
        let policy = json!({"version": 1, "kubernetes": {"namespaces": namespaces.collect::<Value>()}});
        Document::of_json(&policy, self.files.first()?, load)
    }

    /// Adds the resources to the platform's policy, and reports their mistakes and warnings.
    pub fn join(mut self, mut loaded: Loaded, load: &LoadSession) -> Option<Loaded> {
        let Some(first) = self.files.first() else { return Some(loaded) };
        if self.inventory.resources.is_empty() {
            let cause = format!("no file here has an AccessPolicy or MCPWebhookConfig of {GROUP}/{VERSION}");
            return load.context(first).fail(cause, "ToolHive's own manifests go in --webhook-config");
        }
        let Some(platform) = loaded.platform.take() else {
            let cause = "the platform's policy has no `kubernetes`, so it takes no resources";
            return load.context(first).fail(cause, "add `kubernetes.namespaces` to it");
        };
        for namespace in platform.namespaces() {
            self.inventory.secrets.entry(namespace.clone()).or_default();
        }
        let (snapshot, verdicts) =
            Composer::new(loaded.snapshot, platform, None).compose(&self.inventory, load.env);
        for (key, verdict) in verdicts {
            let list = if verdict.reason == Reason::Accepted { &load.warnings } else { &load.diagnostics };
            for diagnostic in verdict.diagnostics {
                let path = [&[Step::Key("spec".into())], &diagnostic.path[..]].concat();
                let located = self.places[&key].locate(Diagnostic { path, ..diagnostic }, load);
                list.borrow_mut().push(located);
            }
        }
        let warnings = loaded.warnings.and(Warnings::new(load.warnings.take(), load.files));
        Some(Loaded { snapshot, warnings, ..loaded })
    }

    fn read(&mut self, file: PathBuf, load: &LoadSession) {
        for (document, yaml) in yaml::read_numbered(&file, load).unwrap_or_default() {
            let place = Place { file: file.clone(), document, path: Vec::new() };
            if let Some(object) = load.context(&file).check(serde_json::to_value(yaml), "use text for keys") {
                self.add(&object, place, load);
            }
        }
        self.files.push(file);
    }

    /// Objects of other kinds are passed over, so a whole rendered application can be given.
    fn add(&mut self, object: &Value, place: Place, load: &LoadSession) {
        let report = |cause: String, fix: &str| {
            let diagnostic = place.locate(mistake(cause, fix), load);
            load.diagnostics.borrow_mut().push(diagnostic);
        };
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let (api_version, kind) = (text(&object["apiVersion"]), text(&object["kind"]));
        let namespace: Arc<str> = object["metadata"]["namespace"].as_str().unwrap_or("default").into();
        let name = text(&object["metadata"]["name"]);
        let ours = Kind::ALL.into_iter().find(|known| known.name() == kind);
        match (ours.filter(|_| api_version == format!("{GROUP}/{VERSION}")), object["items"].as_array()) {
            (Some(_), _) if name.is_empty() => {
                report("the resource has no name".into(), "set `metadata.name`")
            }
            (Some(kind), _) => {
                let key = Key { kind, namespace, name: name.as_str().into() };
                let resource = Resource {
                    uid: String::new(),
                    // As if they were applied in the order of the files.
                    created: self.places.len() as i64,
                    generation: 1,
                    spec: Spec::new(&object["spec"].to_string()),
                    last_accepted: None,
                };
                if self.inventory.resources.insert(key.clone(), Arc::new(resource)).is_some() {
                    report(format!("the {} `{name}` is given twice", kind.name()), "rename one");
                }
                self.places.insert(key, place);
            }
            (None, Some(items)) => {
                for (index, item) in items.iter().enumerate() {
                    let path = [&place.path[..], &[Step::Key("items".into()), Step::Index(index)]].concat();
                    self.add(item, Place { path, ..place.clone() }, load);
                }
            }
            _ if kind == "Secret" && object["metadata"]["labels"][READABLE_LABEL] == "true" => {
                let data = secret_data(object, &load.context(&place.file));
                let secrets = Arc::make_mut(self.inventory.secrets.entry(namespace).or_default());
                secrets.insert(name, Arc::new(Secret::new(data)));
            }
            _ if api_version.starts_with(GROUP) => report(
                format!("there is no kind {kind:?} in {api_version:?}"),
                &format!("write AccessPolicy or MCPWebhookConfig, with `apiVersion: {GROUP}/{VERSION}`"),
            ),
            _ => {}
        }
    }
}

impl Place {
    fn locate(&self, diagnostic: Diagnostic, load: &LoadSession) -> Diagnostic {
        let path = [&self.path[..], &diagnostic.path].concat();
        let is_shown = load.diagnostics.borrow().len() + load.warnings.borrow().len() < MAX_LOCATED;
        let text = is_shown.then(|| text_of(&self.file, load)).flatten();
        let position = text.and_then(|text| locate_in(&text, self.document, &path));
        Diagnostic { file: self.file.clone(), path, position, ..diagnostic }
    }
}

fn text_of(path: &Path, load: &LoadSession) -> Option<String> {
    decode_text(&load.files.read(path).ok()?).ok()
}

/// A policy file has no `apiVersion` at its top. The lines tell that even of a file with a syntax error.
fn is_manifest(path: &Path, load: &LoadSession) -> bool {
    let Some(text) = text_of(path, load).filter(|text| text.contains("apiVersion")) else { return false };
    let documents = serde_yaml::Deserializer::from_str(&text);
    let mut objects = documents.map_while(|document| serde_yaml::Value::deserialize(document).ok());
    text.lines().any(|line| line.starts_with("apiVersion:"))
        || objects.any(|object| object.get("apiVersion").is_some())
}

fn secret_data(secret: &Value, cx: &ConfigContext) -> BTreeMap<String, Bytes> {
    let texts = |key: &str| {
        let members = secret[key].as_object().into_iter().flatten();
        members.map(|(key, value)| (key.clone(), value.as_str().unwrap_or_default().to_owned()))
    };
    let decoded = texts("data").filter_map(|(key, text)| {
        let bytes = BASE64_STANDARD.decode(text.replace(['\r', '\n'], ""));
        let bytes = bytes.map_err(|_| format!("the key `{key}` of a Secret is not base64"));
        Some((key, cx.check(bytes, "encode it, or write it under `stringData`")?.into()))
    });
    decoded.chain(texts("stringData").map(|(key, text)| (key, text.into()))).collect()
}
