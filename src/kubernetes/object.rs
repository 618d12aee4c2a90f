//! A resource as the API server sends it.
//!
//! Whatever a namespace writes stays text here. A tree would take many times the room, and one that is
//! nested too deeply to parse would fail the list that all namespaces are in.

use std::borrow::Cow;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::ObjectMeta;
use kube::core::DynamicResourceScope;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::config::resources::{GROUP, Key, Kind, VERSION};

#[derive(Clone, Debug, Deserialize)]
pub struct Object {
    #[serde(deserialize_with = "without_free_text")]
    pub metadata: ObjectMeta,
    pub spec: Option<Box<RawValue>>,
    pub status: Option<Box<RawValue>>,
}

impl Object {
    pub fn key(&self, kind: Kind) -> Key {
        let text = |text: &Option<String>| text.as_deref().unwrap_or_default().into();
        Key { kind, namespace: text(&self.metadata.namespace), name: text(&self.metadata.name) }
    }
}

/// `managedFields` is as deep as the spec.
fn without_free_text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Metadata {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        generation: Option<i64>,
        creation_timestamp: Option<Time>,
    }
    let Metadata { name, namespace, uid, resource_version, generation, creation_timestamp } =
        Metadata::deserialize(deserializer)?;
    Ok(ObjectMeta {
        name,
        namespace,
        uid,
        resource_version,
        generation,
        creation_timestamp,
        ..ObjectMeta::default()
    })
}

impl kube::Resource for Object {
    type DynamicType = Kind;
    type Scope = DynamicResourceScope;

    fn kind(kind: &Kind) -> Cow<'_, str> {
        kind.name().into()
    }

    fn group(_: &Kind) -> Cow<'_, str> {
        GROUP.into()
    }

    fn version(_: &Kind) -> Cow<'_, str> {
        VERSION.into()
    }

    fn plural(kind: &Kind) -> Cow<'_, str> {
        kind.plural().into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
