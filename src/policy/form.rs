//! A URL-encoded form, as the JSON object that rules, backends and approvers see.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde::Serialize;

use crate::decision::{Code, Denial};
use crate::json::{self, Document};
use crate::request::FieldNames;

#[derive(Serialize)]
#[serde(untagged)]
enum Field<'a> {
    One(Cow<'a, str>),
    List(Vec<Cow<'a, str>>),
}

/// A repeated field is refused, since servers differ on which counts, unless its name ends in `[]`.
pub fn read(raw: &[u8]) -> Result<Document, Denial> {
    if raw.contains(&b';') {
        return Err(Denial::bad_request("the form has a bare `;`, at which some servers split"));
    }
    let (mut fields, mut seen) = (IndexMap::new(), FieldNames::default());
    for (index, (name, value)) in form_urlencoded::parse(raw).enumerate() {
        if index == json::MAX_BUILT_VALUES {
            return Err(Denial::new(Code::BodyTooLarge, format_args!("the form has over {index} fields")));
        } else if json::is_reserved_key(&*name) {
            return Err(Denial::bad_request("the form has a reserved field name"));
        } else if let Some(Field::List(values)) = fields.get_mut(&name) {
            values.push(value);
        } else if seen.insert(&name) {
            let field = if name.ends_with("[]") { Field::List(vec![value]) } else { Field::One(value) };
            fields.insert(name, field);
        } else {
            return Err(Denial::bad_request("the form has a repeated field"));
        }
    }
    let text = serde_json::to_vec(&fields).map_err(Denial::bad_request)?;
    Document::read_unambiguous(text).map_err(Denial::bad_request)
}
