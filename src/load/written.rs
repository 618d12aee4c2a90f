//! A digest of settings as the file has them. Stores keep it, so it must not depend on the code.

use serde_json::Value;

use super::ConfigContext;
use crate::digest::Digest;

impl ConfigContext<'_> {
    /// The digest of the map at this place as compact JSON, with sorted keys and each list of one as its item.
    pub fn digest_without(&self, left_out: &[&str]) -> Digest {
        let members = self.written().as_object().into_iter().flatten();
        let kept = members.filter(|(key, _)| !left_out.contains(&key.as_str()));
        let mut canonical: Value = kept.map(|(key, value)| (key, without_lists_of_one(value))).collect();
        canonical.sort_all_objects();
        Digest::of(canonical.to_string())
    }
}

fn without_lists_of_one(value: &Value) -> Value {
    match value {
        Value::Array(items) if items.len() == 1 => without_lists_of_one(&items[0]),
        Value::Array(items) => items.iter().map(without_lists_of_one).collect(),
        Value::Object(members) => {
            members.iter().map(|(key, value)| (key, without_lists_of_one(value))).collect()
        }
        scalar => scalar.clone(),
    }
}
