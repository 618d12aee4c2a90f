//! Reads a message's members as any server would, or not at all.

use std::borrow::Cow;

use crate::json::{Json, Shape, fold};

const MAX_NAME_BYTES: usize = 4096;

/// A member that is there, and not null.
pub fn given<'a>(json: Json<'a>, path: &[&str]) -> Option<Json<'a>> {
    json.at(path).filter(|value| value.shape() != Shape::Null)
}

pub fn as_name(json: Json<'_>) -> Option<Cow<'_, str>> {
    json.as_str()
        .filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control))
}

pub fn name_at(json: Json, path: &[&str]) -> Result<String, String> {
    let name = json.at(path).and_then(as_name);
    name.map(Cow::into_owned).ok_or_else(|| format!("`{}` is missing or not a name", path.join(".")))
}

/// A case-blind server would read `Arguments` as `arguments`, which the rules never saw.
pub fn check_spelling(json: Json, path: &[&str], known: &[&str]) -> Result<(), String> {
    let names = json.at(path).into_iter().flat_map(Json::members).map(|(name, _)| name);
    let mut misspelt = names.filter(|name| !known.contains(&&**name)).map(|name| fold(&name));
    match misspelt.find_map(|folded| known.iter().find(|known| known.eq_ignore_ascii_case(&folded))) {
        Some(known) => Err(format!("`{known}` is written in another case")),
        None => Ok(()),
    }
}
