use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use serde_json::Value;

use super::{Outcome, print};
use crate::config::{PolicyFile, resources};

#[derive(clap::Args)]
pub struct Schema {
    /// Print the CustomResourceDefinitions of AccessPolicy and MCPWebhookConfig instead
    #[arg(long)]
    crds: bool,
}

impl Schema {
    pub fn run(self) -> Outcome {
        if self.crds {
            return print(resources::definitions()?);
        }
        let generator =
            SchemaSettings::draft2020_12().with_transform(RecursiveTransform(refuse_null)).into_generator();
        print(format_args!("{:#}", generator.into_root_schema_for::<PolicyFile>().as_value()))
    }
}

/// An optional key may be left out, but in a policy it may not be left without a value.
fn refuse_null(schema: &mut schemars::Schema) {
    for keyword in ["type", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| choice != "null" && choice["type"] != "null");
        }
    }
    if schema.get("default").is_some_and(Value::is_null) {
        schema.remove("default");
    }
}
