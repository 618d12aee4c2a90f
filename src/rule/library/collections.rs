//! Lists as sets, and what the macros of two variables are made of.

use std::collections::HashMap;

use cel::common::types::{CelInt, CelList, CelMap, LIST_TYPE, MAP_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{Env, ExecutionError};

use super::{Arguments, Declared, Outcome, argument, function, truth};
use crate::rule::budget::{BUDGET_TYPE, Budget};
use crate::rule::data::Shared;
use crate::rule::value::{self, Boxed};

/// The keys of a map, or the positions in a list.
pub const KEYS: &str = "@keys";
/// One map from a list of maps.
pub const MERGE: &str = "@merge";

pub fn declare(env: &mut Env) -> Declared {
    let two_lists = || [BUDGET_TYPE, LIST_TYPE, LIST_TYPE];
    function(env, "@sets.contains", two_lists(), |arguments| truth(!finds(&arguments, 2, 1, false)?))?;
    function(env, "@sets.equivalent", two_lists(), |arguments| {
        truth(!finds(&arguments, 2, 1, false)? && !finds(&arguments, 1, 2, false)?)
    })?;
    function(env, "@sets.intersects", two_lists(), |arguments| {
        // A list from a file is indexed, so that is the one to search.
        let is_indexed = arguments.last().is_some_and(|list| list.downcast_ref::<Shared>().is_some());
        truth(if is_indexed { finds(&arguments, 1, 2, true)? } else { finds(&arguments, 2, 1, true)? })
    })?;
    function(env, "@distinct", [BUDGET_TYPE, LIST_TYPE], distinct)?;
    function(env, KEYS, [LIST_TYPE], |arguments| {
        let count = argument::<CelList>(&arguments, 0)?.len();
        Ok(value::list((0..).take(count).map(|index: i64| Box::new(CelInt::from(index)) as Boxed)).into())
    })?;
    function(env, KEYS, [MAP_TYPE], |arguments| {
        Ok(value::list(argument::<CelMap>(&arguments, 0)?.keys().map(|key| key.inner().clone_as_boxed()))
            .into())
    })?;
    function(env, MERGE, [LIST_TYPE], merge)
}

/// Whether some item of the argument at `items` is in, or else is not in, the one at `searched`.
fn finds(arguments: &[CowVal], items: usize, searched: usize, is_in: bool) -> Result<bool, ExecutionError> {
    let budget = argument::<Budget>(arguments, 0)?;
    let searched = arguments.get(searched).and_then(|list| list.as_container());
    let searched = searched.ok_or_else(ExecutionError::missing_argument_or_target)?;
    for item in argument::<CelList>(arguments, items)?.inner() {
        budget.step()?;
        if searched.contains(item.as_ref())? == is_in {
            return Ok(true);
        }
    }
    Ok(false)
}

fn distinct<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let budget = argument::<Budget>(&arguments, 0)?;
    let mut kept: Vec<Box<dyn Val + 'v>> = Vec::new();
    for item in argument::<CelList>(&arguments, 1)?.inner() {
        budget.step()?;
        if !kept.iter().any(|known| known.equals(item.as_ref())) {
            kept.push(item.clone());
        }
    }
    Ok(CowVal::owned(CelList::from(kept)))
}

fn merge<'b, 'v>(arguments: Arguments<'b, 'v>) -> Outcome<'b, 'v> {
    let refused = |why| ExecutionError::function_error("transformMapEntry", why);
    let mut merged = HashMap::new();
    for part in argument::<CelList>(&arguments, 0)?.inner() {
        for (key, member) in part.downcast_ref::<CelMap>().ok_or_else(|| refused("not a map"))?.inner() {
            if merged.insert(key.clone(), member.clone()).is_some() {
                return Err(refused("a key is given twice"));
            }
        }
    }
    Ok(CowVal::owned(CelMap::from(merged)))
}
