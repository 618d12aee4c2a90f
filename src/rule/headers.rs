//! Headers as a CEL map that finds a name in any case, however the map reaches the place of the search.

use cel::ExecutionError;
use cel::common::traits::{Container, Indexer, Iterable, Sizer, Zeroer};
use cel::common::types::{CelString, MAP_TYPE, Type};
use cel::common::value::{Builtin, BuiltinRef, CowVal, Val};

use super::value::Boxed;

/// The map inside has its names in lower case.
#[derive(Debug)]
pub struct CaseBlind<'a>(pub Boxed<'a>);

/// `None` if the key is right as it is.
fn lowered(key: &dyn Val) -> Option<CelString<'static>> {
    let name = key.downcast_ref::<CelString>()?.inner();
    name.bytes().any(|byte| byte.is_ascii_uppercase()).then(|| name.to_ascii_lowercase().into())
}

impl Container for CaseBlind<'_> {
    fn contains(&self, key: &dyn Val) -> Result<bool, ExecutionError> {
        let map = self.0.as_container().ok_or_else(ExecutionError::missing_argument_or_target)?;
        lowered(key).map_or_else(|| map.contains(key), |name| map.contains(&name))
    }
}

impl Indexer for CaseBlind<'_> {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        let map = self.0.as_indexer().ok_or_else(ExecutionError::missing_argument_or_target)?;
        lowered(key).map_or_else(|| map.get(key), |name| map.get(&name))
    }

    fn steal<'v>(self: Box<Self>, key: &dyn Val) -> Result<Boxed<'v>, ExecutionError>
    where
        Self: 'v,
    {
        self.get(key).map(CowVal::into_owned)
    }
}

impl Val for CaseBlind<'_> {
    fn get_type(&self) -> &Type {
        self.0.get_type()
    }

    fn cel_type() -> &'static Type {
        static TYPE: Type = MAP_TYPE;
        &TYPE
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
        self.0.as_iterable()
    }

    fn as_sizer(&self) -> Option<&dyn Sizer> {
        self.0.as_sizer()
    }

    fn as_zeroer(&self) -> Option<&dyn Zeroer> {
        self.0.as_zeroer()
    }

    fn equals(&self, other: &dyn Val) -> bool {
        self.0.equals(other)
    }

    fn clone_as_boxed<'v>(&self) -> Boxed<'v>
    where
        Self: 'v,
    {
        Box::new(Self(self.0.clone()))
    }

    fn as_builtin<'b, 'v>(&'b self) -> BuiltinRef<'b, 'v>
    where
        Self: 'v,
    {
        self.0.as_builtin()
    }

    fn into_builtin<'v>(self: Box<Self>) -> Option<Builtin<'v>>
    where
        Self: 'v,
    {
        self.0.into_builtin()
    }
}
