//! The CustomResourceDefinitions, made from the settings' own types.

use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::compile::AccessPolicySpec;
use super::{GROUP, Kind, VERSION};
use crate::config::yaml;

/// Without it the API server would drop a misspelt key, and with it a rule, before Doorward could report it.
const KEEP_UNKNOWN: &str = "x-kubernetes-preserve-unknown-fields";

/// Both definitions, as YAML documents.
pub fn definitions() -> Result<String, serde_yaml::Error> {
    let write = |kind| serde_yaml::to_string(&yaml::from_json(&definition(kind)));
    let (policy, hooks) = (write(Kind::AccessPolicy)?, write(Kind::McpWebhookConfig)?);
    Ok(format!("# Written by `doorward schema --crds`.\n{policy}---\n{}", hooks.trim_end()))
}

fn definition(kind: Kind) -> Value {
    let condition = |member| format!(".status.conditions[?(@.type==\"Accepted\")].{member}");
    let column = |name, path: &str| json!({"name": name, "type": "string", "jsonPath": path});
    let mut columns = vec![
        column("Accepted", &condition("status")),
        column("Reason", &condition("reason")),
        json!({"name": "Message", "type": "string", "jsonPath": condition("message"), "priority": 1}),
        json!({"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}),
    ];
    let (description, spec) = match kind {
        Kind::AccessPolicy => {
            columns.insert(0, column("Domains", ".status.domains"));
            ("Says who may do what on a namespace's domains.", access_policy())
        }
        Kind::McpWebhookConfig => (
            "Webhooks in ToolHive's format, which an MCP route takes by this resource's name.",
            webhook_config(),
        ),
    };
    json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": format!("{}.{GROUP}", kind.plural())},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced",
            "names": {
                "kind": kind.name(),
                "plural": kind.plural(),
                "singular": kind.name().to_lowercase(),
                "categories": ["doorward"],
            },
            "versions": [{
                "name": VERSION,
                "served": true,
                "storage": true,
                "subresources": {"status": {}},
                "additionalPrinterColumns": columns,
                "schema": {"openAPIV3Schema": {
                    "description": description,
                    "type": "object",
                    "required": ["spec"],
                    "properties": {"spec": spec, "status": status()},
                }},
            }],
        },
    })
}

fn access_policy() -> Value {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let mut spec =
        structural(settings.into_generator().into_root_schema_for::<AccessPolicySpec>().as_value());
    spec["nullable"] = false.into();
    spec
}

/// A structural schema has one shape at each place. Where ours has several, it describes them all and
/// names no type, which leaves the checking to Doorward.
fn structural(schema: &Value) -> Value {
    let mut shapes = Vec::new();
    gather_shapes(schema, &mut shapes);
    let mut types: Vec<&Value> = shapes.iter().flat_map(|shape| types_of(shape)).collect();
    types.dedup();
    let first = |keyword: &str| shapes.iter().find_map(|shape| shape.get(keyword));

    let mut node = Map::new();
    let description = schema.get("description").or(first("description").filter(|_| first("const").is_none()));
    node.extend(description.map(|text| ("description".into(), text.clone())));
    let only_type = if let [Value::String(only)] = types[..] { Some(only.as_str()) } else { None };
    node.extend(only_type.map(|only| ("type".into(), only.into())));
    node.extend(only_type.and(choices(&shapes)).map(|choices| ("enum".into(), choices)));
    if matches!(only_type, None | Some("object")) {
        node.insert(KEEP_UNKNOWN.into(), true.into());
    }
    // A key without a value would be dropped too.
    node.insert("nullable".into(), true.into());

    let properties = shapes.iter().filter_map(|shape| shape["properties"].as_object()).flatten();
    // For a list whose one item may stand bare, describing the items is enough.
    if first("items").is_some() || only_type == Some("array") {
        node.insert("items".into(), structural(first("items").unwrap_or(&Value::Null)));
    } else if first("properties").is_some() {
        node.insert("properties".into(), properties.map(|(key, schema)| (key, structural(schema))).collect());
    } else if let Some(values) = first("additionalProperties").filter(|values| values.is_object()) {
        node.insert("additionalProperties".into(), structural(values));
    }
    node.into()
}

fn gather_shapes<'a>(schema: &'a Value, shapes: &mut Vec<&'a Value>) {
    match schema.get("anyOf").or(schema.get("oneOf")).and_then(Value::as_array) {
        Some(choices) => choices.iter().for_each(|choice| gather_shapes(choice, shapes)),
        None if schema["type"] == "null" => {}
        None => shapes.push(schema),
    }
}

/// A shape without a type gives null, which stands for any.
fn types_of(shape: &Value) -> Vec<&Value> {
    match &shape["type"] {
        Value::Array(types) => types.iter().filter(|name| *name != "null").collect(),
        name => vec![name],
    }
}

/// The named values, if every shape is a list of some.
fn choices(shapes: &[&Value]) -> Option<Value> {
    let of_shape = |shape: &&Value| match shape.get("const") {
        Some(only) => Some(vec![only.clone()]),
        None => shape["enum"].as_array().cloned(),
    };
    let lists: Vec<_> = shapes.iter().map(of_shape).collect::<Option<_>>()?;
    Some(lists.into_iter().flatten().filter(|choice| !choice.is_null()).collect())
}

/// ToolHive's format has several spellings, which Doorward reads from the tree. This describes the usual one.
fn webhook_config() -> Value {
    let text = |description| json!({"description": description, "type": "string"});
    let secret = |description| {
        json!({"description": description, KEEP_UNKNOWN: true, "properties": {
            "name": text("A Secret of this namespace, with the label doorward.io/readable: \"true\"."),
            "key": text("A key of that Secret."),
        }})
    };
    let hook = json!({"type": "object", KEEP_UNKNOWN: true, "properties": {
        "name": text("For logs and metrics."),
        "url": text("An https:// URL."),
        "timeout": {"description": "From 1s to 30s. Default 10s.", KEEP_UNKNOWN: true},
        "failurePolicy": text("`fail`, the default, or `ignore`."),
        "hmacSecretRef": secret("The key that signs each call."),
        "bearerTokenSecretRef": secret("A token that is sent with each call."),
        "tlsConfig": {"type": "object", KEEP_UNKNOWN: true, "properties": {
            "caSecretRef": secret("PEM certificates to trust in place of the system's."),
            "clientCertSecretRef": secret("A client certificate, for mTLS."),
            "clientKeySecretRef": secret("That certificate's key."),
            "insecureSkipVerify": {"description": "Trust any server, and allow http://.", "type": "boolean"},
        }},
    }});
    let hooks = |description| json!({"description": description, "type": "array", "items": hook});
    json!({
        "description": "Lists of hooks, or one hook's keys beside `type: validating` or `type: mutating`.",
        "type": "object",
        KEEP_UNKNOWN: true,
        "properties": {
            "mutating": hooks("Hooks that may patch a message, in order."),
            "validating": hooks("Hooks that must all allow the final message, in order."),
        },
    })
}

fn status() -> Value {
    let (text, number) = (json!({"type": "string"}), json!({"type": "integer", "format": "int64"}));
    json!({"type": "object", "properties": {
        "conditions": {
            "description": "`Accepted` says whether the latest spec is in force, and if not, why.",
            "type": "array",
            "x-kubernetes-list-type": "map",
            "x-kubernetes-list-map-keys": ["type"],
            "items": {"type": "object", "required": ["type", "status"], "properties": {
                "type": text,
                "status": text,
                "reason": text,
                "message": text,
                "observedGeneration": number,
                "lastTransitionTime": {"type": "string", "format": "date-time"},
            }},
        },
        "domains": {"description": "The domains that it serves now.", "type": "string"},
        "lastAccepted": {
            "description": "While the spec is wrong: the last good one, as JSON, for replicas that start later.",
            "type": "object",
            "properties": {"generation": number, "spec": text},
        },
    }})
}
