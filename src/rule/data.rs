//! The lists and tables of `data`, as CEL values that are built once, never copied, and searched by hash.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use cel::ExecutionError;
use cel::common::traits::{Adder, Container, Indexer, Iterable, Sizer, Zeroer};
use cel::common::types::{CelList, CelMap, CelMapKey, CelNull, CelString, DYN_TYPE, Kind, Type};
use cel::common::value::{Builtin, BuiltinRef, CowVal, StaticVal, Val};
use indexmap::IndexMap;
use serde_json::Value;

use super::CompileError;
use super::library::network;
use super::value::{self, Boxed};
use super::variables::DATA;
use crate::digest::Digest;
use crate::load::{ConfigContext, suggest};

/// A shorter list is scanned as fast as it is hashed.
const MIN_INDEXED_ITEMS: usize = 8;

/// A policy's `data`. A name whose file has a mistake is still known, as `None`.
#[derive(Clone, Default)]
pub struct Data(Arc<IndexMap<String, Option<Arc<Dataset>>>>);

impl Data {
    pub fn new(sets: IndexMap<String, Option<Arc<Dataset>>>) -> Self {
        Self(Arc::new(sets))
    }

    /// What the rules at this place may read.
    pub fn at(cx: &ConfigContext) -> Self {
        cx.data::<Self>().cloned().unwrap_or_default()
    }

    pub(super) fn get(&self, name: &str) -> Result<Option<&Arc<Dataset>>, CompileError> {
        self.0.get(name).map(Option::as_ref).ok_or_else(|| {
            let fix = if self.0.is_empty() {
                format!(
                    "add `data: {{{name}: {{file: FILE}}}}` to a policy file, whose rules alone can read it"
                )
            } else {
                suggest(name, self.0.keys())
            };
            CompileError::new(format!("there is no `data.{name}`"), fix)
        })
    }
}

/// The content of one file.
pub struct Dataset {
    pub(super) value: Boxed<'static>,
    pub(super) digest: Digest,
}

impl Dataset {
    /// `digest` stands for the content.
    pub fn new(content: Value, digest: Digest) -> Self {
        Self { value: build(content), digest }
    }
}

/// Whether the part at `path` is or holds a network. `None` is any member, and a list stands for its items.
pub fn has_networks(value: &dyn Val, path: &[Option<String>]) -> bool {
    let is_network = |value: &dyn Val| {
        value.downcast_ref::<CelString>().is_some_and(|text| network::parse_cidr(text.inner()).is_some())
    };
    let Some(Shared(collection)) = value.downcast_ref::<Shared>() else {
        return path.iter().all(Option::is_none) && is_network(value);
    };
    let Some((step, rest)) = path.split_first() else {
        return *collection.has_networks.get_or_init(|| any_item(value, is_network));
    };
    match (value.downcast_ref::<CelMap>(), step) {
        (Some(table), Some(name)) => Indexer::get(table, &CelString::from(name.as_str()))
            .is_ok_and(|member| has_networks(member.as_ref(), rest)),
        (Some(table), None) => table.inner().values().any(|member| has_networks(member.as_ref(), rest)),
        (None, Some(_)) => any_item(value, |item| has_networks(item, path)),
        (None, None) => any_item(value, |item| has_networks(item, rest)),
    }
}

/// Tries the items of a list, or the keys of a map.
pub fn any_item(collection: &dyn Val, mut holds: impl FnMut(&dyn Val) -> bool) -> bool {
    let Some(iterable) = collection.as_iterable() else { return false };
    let mut items = iterable.iter();
    while let Some(item) = items.next() {
        if holds(item) {
            return true;
        }
    }
    false
}

/// Fails if `sought` is of a type that no item or key has.
pub fn check_search(collection: &dyn Val, sought: &dyn Val) -> Result<(), ExecutionError> {
    if let Some(Shared(shared)) = collection.downcast_ref::<Shared>() {
        return check_type(&shared.types, sought);
    }
    let mut types = Vec::new();
    any_item(collection, |item| {
        let name = json_type(item);
        if !types.contains(&name) {
            types.push(name);
        }
        name == json_type(sought)
    });
    check_type(&types, sought)
}

/// The number 42 is not among the lines of a file, so "not found" would let it past a list of the banned.
fn check_type(types: &[&str], sought: &dyn Val) -> Result<(), ExecutionError> {
    if types.is_empty() || types.contains(&json_type(sought)) {
        return Ok(());
    }
    let (got, held) = (sought.get_type().name(), types.join(" and "));
    let why = format_args!("it looks for the type {got} in data that has only {held}");
    Err(ExecutionError::function_error(DATA, why))
}

fn build(json: Value) -> Boxed<'static> {
    let collection = match json {
        Value::Array(items) => Collection::list(items.into_iter().map(build).collect()),
        Value::Object(members) => Collection {
            types: if members.is_empty() { Vec::new() } else { vec!["string"] },
            value: value::map(members.into_iter().map(|(key, member)| (key, build(member)))),
            index: None,
            has_networks: OnceLock::new(),
        },
        scalar => return value::owned(scalar),
    };
    Box::new(Shared(Arc::new(collection)))
}

/// A list or a map, of which a clone is one more reference.
#[derive(Clone, Debug)]
pub struct Shared(Arc<Collection>);

#[derive(Debug)]
struct Collection {
    value: Boxed<'static>,
    /// Of the items or the keys.
    types: Vec<&'static str>,
    index: Option<Box<Index>>,
    /// Whether an item or a key is a network in CIDR form, once a rule has raised the question.
    has_networks: OnceLock<bool>,
}

/// The items of a list, parted into those that can be hashed and the rest.
#[derive(Debug)]
struct Index {
    hashed: CelMap<'static>,
    others: CelList<'static>,
}

impl Collection {
    fn list(items: Vec<Boxed<'static>>) -> Self {
        let mut types = Vec::new();
        for name in items.iter().map(|item| json_type(item.as_ref())) {
            if !types.contains(&name) {
                types.push(name);
            }
        }
        let index = (items.len() >= MIN_INDEXED_ITEMS).then(|| {
            let (mut hashed, mut others) = (HashMap::with_capacity(items.len()), Vec::new());
            for item in &items {
                let is_collection = item.as_container().is_some();
                match (!is_collection).then(|| CelMapKey::try_from(item.clone())) {
                    Some(Ok(key)) => drop(hashed.insert(key, Box::new(CelNull) as Boxed)),
                    _ => others.push(item.clone()),
                }
            }
            Box::new(Index { hashed: hashed.into(), others: others.into() })
        });
        Self { value: Box::new(CelList::from(items)), types, index, has_networks: OnceLock::new() }
    }
}

fn json_type(value: &dyn Val) -> &'static str {
    match value.get_type().kind() {
        Kind::Int | Kind::UInt | Kind::Double => "number",
        Kind::String => "string",
        Kind::Boolean => "bool",
        Kind::NullType => "null",
        Kind::List => "list",
        Kind::Map => "map",
        _ => "",
    }
}

impl Container for Shared {
    fn contains(&self, sought: &dyn Val) -> Result<bool, ExecutionError> {
        let Collection { value, types, index, .. } = &*self.0;
        check_type(types, sought)?;
        match (index, json_type(sought)) {
            (Some(index), "string" | "bool") => index.hashed.contains(sought),
            (Some(index), "number") => Ok(index.hashed.contains(sought)? || index.others.contains(sought)?),
            _ => {
                value.as_container().ok_or_else(ExecutionError::missing_argument_or_target)?.contains(sought)
            }
        }
    }
}

impl Indexer for Shared {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        self.0.value.as_indexer().ok_or_else(ExecutionError::missing_argument_or_target)?.get(key)
    }

    fn steal<'v>(self: Box<Self>, key: &dyn Val) -> Result<Boxed<'v>, ExecutionError>
    where
        Self: 'v,
    {
        self.get(key).map(CowVal::into_owned)
    }
}

/// It passes for the list or map inside it, because the crate's own values are equal only to their kind.
impl Val for Shared {
    fn get_type(&self) -> &Type {
        self.0.value.get_type()
    }

    fn cel_type() -> &'static Type {
        static TYPE: Type = DYN_TYPE;
        &TYPE
    }

    fn as_adder<'b, 'v>(&'b self) -> Option<&'b (dyn Adder + 'v)>
    where
        Self: 'v,
    {
        self.0.value.as_adder()
    }

    fn as_container(&self) -> Option<&dyn Container> {
        Some(self)
    }

    fn as_indexer<'b, 'v>(&'b self) -> Option<&'b (dyn Indexer + 'v)>
    where
        Self: 'v,
    {
        Some(self)
    }

    fn into_indexer<'v>(self: Box<Self>) -> Option<Box<dyn Indexer + 'v>>
    where
        Self: 'v,
    {
        Some(self)
    }

    fn as_iterable<'b, 'v>(&'b self) -> Option<&'b (dyn Iterable + 'v)>
    where
        Self: 'v,
    {
        self.0.value.as_iterable()
    }

    fn as_sizer(&self) -> Option<&dyn Sizer> {
        self.0.value.as_sizer()
    }

    fn as_zeroer(&self) -> Option<&dyn Zeroer> {
        self.0.value.as_zeroer()
    }

    fn equals(&self, other: &dyn Val) -> bool {
        self.0.value.equals(other)
    }

    fn clone_as_boxed<'v>(&self) -> Boxed<'v> {
        Box::new(self.clone())
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn as_builtin<'b, 'v>(&'b self) -> BuiltinRef<'b, 'v>
    where
        Self: 'v,
    {
        self.0.value.as_builtin()
    }

    fn into_builtin<'v>(self: Box<Self>) -> Option<Builtin<'v>>
    where
        Self: 'v,
    {
        self.0.value.clone().into_builtin()
    }
}

impl StaticVal for Shared {}
