//! A form, as the JSON object that rules, backends and approvers see.

use std::borrow::Cow;

use indexmap::IndexMap;
use serde::Serialize;

use crate::decision::{Code, Denial};
use crate::json::{self, Document, MAX_DEPTH};
use crate::request::FieldNames;

#[derive(Serialize)]
#[serde(untagged)]
pub enum Field<'a> {
    Text(Cow<'a, str>),
    File(Box<File<'a>>),
    List(Vec<Field<'a>>),
    /// Servers differ on its value. It is written as `null`, which no rule gets to read.
    Unclear,
}

#[derive(Serialize)]
pub struct File<'a> {
    pub filename: &'a str,
    /// Servers differ on the name. As a second spelling of the key, this stops only the rules that read it.
    #[serde(rename = "FILENAME", skip_serializing_if = "std::ops::Not::not")]
    pub is_name_unclear: bool,
    pub content_type: String,
    pub size: usize,
}

#[derive(Default)]
pub struct Form<'a> {
    fields: IndexMap<Cow<'a, str>, Field<'a>>,
    names: FieldNames,
    count: usize,
    is_unclear: bool,
}

impl<'a> Form<'a> {
    /// Servers differ on which of a repeated field's values counts, unless its name ends in `[]`.
    pub fn add(&mut self, name: Cow<'a, str>, value: Field<'a>) -> Result<(), Denial> {
        if self.count == json::MAX_BUILT_VALUES {
            let why = format_args!("the form has over {} fields", self.count);
            return Err(Denial::new(Code::BodyTooLarge, why));
        }
        if json::is_reserved_key(&*name) {
            return Err(Denial::bad_request("the form has a reserved field name"));
        }
        self.count += 1;
        let is_clear = !matches!(value, Field::Unclear);
        match self.fields.get_mut(&name) {
            Some(Field::List(values)) if is_clear => values.push(value),
            Some(known) => (*known, self.is_unclear) = (Field::Unclear, true),
            None => {
                self.is_unclear = self.is_unclear || !is_clear || !self.names.insert(&name);
                let field = if is_clear && name.ends_with("[]") { Field::List(vec![value]) } else { value };
                self.fields.insert(name, field);
            }
        }
        Ok(())
    }

    pub fn into_document(self) -> Result<Document, Denial> {
        let text = serde_json::to_vec(&self.fields).map_err(Denial::bad_request)?;
        let read =
            if self.is_unclear { Document::read_unclear_form(text) } else { Document::read(text, MAX_DEPTH) };
        read.map_err(Denial::bad_request)
    }
}

pub fn read_url_encoded(raw: &[u8]) -> Result<Document, Denial> {
    let mut form = Form::default();
    for pair in raw.split(|byte| *byte == b'&') {
        if !pair.contains(&b';') {
            form_urlencoded::parse(pair).try_for_each(|(name, value)| form.add(name, Field::Text(value)))?;
            continue;
        }
        // Some servers split at a bare `;`, and some do not.
        let readings = std::iter::once(pair).chain(pair.split(|byte| *byte == b';'));
        readings.flat_map(form_urlencoded::parse).try_for_each(|(name, _)| form.add(name, Field::Unclear))?;
    }
    form.into_document()
}
