//! JSON Patch from a mutating webhook, confined to the client's message.
//!
//! It is applied to a `Draft`, so only what lies on an operation's path is built.

use serde_json::Value;

use crate::json::{Document, Draft, MAX_BUILT_VALUES, MAX_DEPTH, MAX_TRUSTED_DEPTH, Sorted};

const MAX_OPERATIONS: usize = 1000;

/// The part of the webhook envelope that a patch may change.
#[derive(Clone, Copy)]
pub enum Scope {
    McpRequest,
    RequestBody,
}

/// Why an operation failed. It quotes no value.
#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("is malformed or reaches outside {0}/")]
    Malformed(&'static str),
    #[error("does not apply")]
    Inapplicable,
    #[error("copies or nests too much")]
    TooMuch,
}

/// Gives the patched text, so a patch that fails changes nothing.
pub fn apply_patch(
    document: Draft,
    operations: &Value,
    scope: Scope,
    max_bytes: usize,
) -> Result<String, String> {
    let prefix = match scope {
        Scope::McpRequest => "/mcp_request",
        Scope::RequestBody => "/request/body",
    };
    let operations = operations.as_array().filter(|all| all.len() <= MAX_OPERATIONS);
    let operations =
        operations.ok_or(format!("the patch is not a list of at most {MAX_OPERATIONS} operations"))?;
    let mut patcher = Patcher { document, prefix, bytes_left: 2 * max_bytes, values_left: MAX_BUILT_VALUES };
    for (index, operation) in operations.iter().enumerate() {
        patcher.apply(operation).map_err(|fault| format!("operation {index} of the patch {fault}"))?;
    }
    Ok(patcher.document.compact())
}

struct Patcher<'a> {
    document: Draft<'a>,
    prefix: &'static str,
    /// To copy or move. Each copy can double the document.
    bytes_left: usize,
    values_left: usize,
}

impl<'a> Patcher<'a> {
    fn apply(&mut self, operation: &Value) -> Result<(), Fault> {
        let prefix = self.prefix;
        let pointer = |key| confine(&operation[key], prefix).ok_or(Fault::Malformed(prefix));
        let value = || operation.get("value").cloned().map(Draft::from).ok_or(Fault::Malformed(prefix));
        let path = pointer("path")?;
        if path.len() > MAX_DEPTH {
            return Err(Fault::TooMuch);
        }
        match operation["op"].as_str() {
            Some("add") => self.add(&path, value()?),
            Some("remove") => self.remove(&path).map(drop),
            Some("replace") => {
                *self.find(&path)? = value()?;
                Ok(())
            }
            Some("test") => {
                let expected = sorted(&value()?)?;
                (sorted(self.find(&path)?)? == expected).then_some(()).ok_or(Fault::Inapplicable)
            }
            Some("copy") => {
                let copy = self.find(&pointer("from")?)?.clone();
                self.put_again(&path, copy)
            }
            Some("move") => {
                let from = pointer("from")?;
                if path.len() > from.len() && path.starts_with(&from) {
                    return Err(Fault::Inapplicable);
                }
                let moved = self.remove(&from)?;
                self.put_again(&path, moved)
            }
            _ => Err(Fault::Malformed(prefix)),
        }
    }

    fn put_again(&mut self, path: &[String], value: Draft<'a>) -> Result<(), Fault> {
        let text = value.compact();
        spend(&mut self.bytes_left, text.len())?;
        spend(&mut self.values_left, built_values(&value))?;
        Document::read(text, MAX_DEPTH - path.len()).map_err(|_| Fault::TooMuch)?;
        self.add(path, value)
    }

    fn add(&mut self, path: &[String], value: Draft<'a>) -> Result<(), Fault> {
        match self.parent(path)? {
            (Draft::Object(members), name) => drop(members.insert(name.to_owned().into(), value)),
            (Draft::List(items), "-") => items.push(value),
            (Draft::List(items), token) => items.insert(index(token, items.len() + 1)?, value),
            _ => return Err(Fault::Inapplicable),
        }
        Ok(())
    }

    fn remove(&mut self, path: &[String]) -> Result<Draft<'a>, Fault> {
        match self.parent(path)? {
            (Draft::Object(members), name) => members.shift_remove(name).ok_or(Fault::Inapplicable),
            (Draft::List(items), token) => Ok(items.remove(index(token, items.len())?)),
            _ => Err(Fault::Inapplicable),
        }
    }

    fn find(&mut self, path: &[String]) -> Result<&mut Draft<'a>, Fault> {
        let (parent, token) = self.parent(path)?;
        child(parent, token)
    }

    /// The opened list or object in which a path ends, and the path's last token.
    fn parent<'p>(&mut self, path: &'p [String]) -> Result<(&mut Draft<'a>, &'p str), Fault> {
        let (last, way) = path.split_last().ok_or(Fault::Inapplicable)?;
        let mut parent = open(&mut self.document, &mut self.values_left)?;
        for token in way {
            parent = open(child(parent, token)?, &mut self.values_left)?;
        }
        Ok((parent, last))
    }
}

fn open<'d, 'a>(draft: &'d mut Draft<'a>, values_left: &mut usize) -> Result<&'d mut Draft<'a>, Fault> {
    if let Draft::Text(json) = draft {
        spend(values_left, json.items().count() + json.members().count())?;
    }
    Ok(draft.open())
}

fn child<'d, 'a>(parent: &'d mut Draft<'a>, token: &str) -> Result<&'d mut Draft<'a>, Fault> {
    match parent {
        Draft::Object(members) => members.get_mut(token),
        Draft::List(items) => index(token, items.len()).ok().and_then(|index| items.get_mut(index)),
        _ => None,
    }
    .ok_or(Fault::Inapplicable)
}

/// RFC 6901 allows neither a sign nor a leading zero.
fn index(token: &str, end: usize) -> Result<usize, Fault> {
    let index = token.parse().ok().filter(|index: &usize| *index < end && index.to_string() == token);
    index.ok_or(Fault::Inapplicable)
}

/// A pointer's tokens below the scope, if it lies there.
fn confine(pointer: &Value, prefix: &str) -> Option<Vec<String>> {
    let inside = pointer.as_str()?.strip_prefix(prefix)?.strip_prefix('/')?;
    let has_valid_escapes = inside.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
    has_valid_escapes
        .then(|| inside.split('/').map(|token| token.replace("~1", "/").replace("~0", "~")).collect())
}

fn spend(left: &mut usize, cost: usize) -> Result<(), Fault> {
    *left = left.checked_sub(cost).ok_or(Fault::TooMuch)?;
    Ok(())
}

fn built_values(draft: &Draft) -> usize {
    match draft {
        Draft::List(items) => 1 + items.iter().map(built_values).sum::<usize>(),
        Draft::Object(members) => 1 + members.values().map(built_values).sum::<usize>(),
        // A tree has at most one value for each two bytes of its text.
        Draft::Value(value) if value.is_array() || value.is_object() => value.to_string().len() / 2,
        _ => 1,
    }
}

fn sorted(draft: &Draft) -> Result<String, Fault> {
    let document = Document::read(draft.compact(), MAX_TRUSTED_DEPTH).map_err(|_| Fault::TooMuch)?;
    Ok(document.json().filtered(&Sorted))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn pointer() -> impl Strategy<Value = String> {
        let outside = prop::sample::select(&["/mcp_requests", "/principal", "/mcp_request~1", ""][..]);
        let start = prop_oneof![12 => Just("/mcp_request"), 1 => outside];
        const RESTS: &str =
            " / /a /a/b /.. /~0~1 /~2 /sub /a/c /a/c/0 /a/c/01 /a/c/1/x /a/c/2 /a/c/3 /a/c/- /a/b/c/0";
        (start, prop::sample::select(RESTS.split(' ').collect::<Vec<_>>()))
            .prop_map(|(start, rest)| format!("{start}{rest}"))
    }

    fn patched(message: &Value, patch: &Value, max_bytes: usize) -> Result<Value, String> {
        let document = Document::from_value(message).unwrap();
        apply_patch(document.json().into(), patch, Scope::McpRequest, max_bytes)
            .map(|text| text.parse().unwrap())
    }

    fn operation() -> impl Strategy<Value = Value> {
        let op = prop::sample::select(&["add", "remove", "replace", "copy", "move", "test"][..]);
        let value = prop::sample::select(vec![json!(1), json!({"c": [2, {}], "b": 1})]);
        (op, pointer(), pointer(), value)
            .prop_map(|(op, path, from, value)| json!({"op": op, "path": path, "from": from, "value": value}))
    }

    proptest! {
        #![proptest_config(crate::seeded(10_000))]

        #[test]
        fn a_patch_does_to_the_message_what_json_patch_does_and_reaches_nothing_else(
            patch in prop::collection::vec(operation(), 1..3),
        ) {
            let inside = |pointer: &Value| pointer.as_str().unwrap().starts_with("/mcp_request/");
            let in_scope = patch.iter().all(|step| {
                inside(&step["path"]) && (inside(&step["from"]) || !(step["op"] == "copy" || step["op"] == "move"))
            });
            let (message, patch) = (json!({"a": {"b": 1, "c": [2, {}]}, "~/": 1}), Value::from(patch));
            let envelope = |message| json!({"principal": {"sub": "x"}, "mcp_requests": {}, "mcp_request": message});
            let mut reference = envelope(message.clone());
            let applies = serde_json::from_str::<json_patch::Patch>(&patch.to_string())
                .is_ok_and(|patch| json_patch::patch(&mut reference, &patch).is_ok());
            prop_assert_eq!(patched(&message, &patch, 1024).ok().map(envelope), (in_scope && applies).then_some(reference));
        }
    }

    #[test]
    fn a_patch_is_bounded_in_operations_and_growth() {
        let apply =
            |operation: Value, times| patched(&json!({"a": [1]}), &json!(vec![operation; times]), 1 << 20);
        let append = json!({"op": "add", "path": "/mcp_request/a/-", "value": 1});
        assert!(apply(append.clone(), 1000).is_ok() && apply(append, 1001).is_err());
        let double = json!({"op": "copy", "from": "/mcp_request/a", "path": "/mcp_request/a/-"});
        assert!(apply(double, 100).unwrap_err().contains("too much"));
    }
}
