//! Each takes data and what is sought in it, and gives the data back if it has that type.

use cel::Env;
use cel::common::types::{CelList, CelOptional, DYN_TYPE, Kind, LIST_TYPE};

use super::{Declared, argument, function, last};
use crate::rule::data::check_search;

pub const FOR_KEY: &str = "@for_key";
pub const FOR_ITEM: &str = "@for_item";
pub const FOR_ITEMS: &str = "@for_items";

pub fn declare(env: &mut Env) -> Declared {
    function(env, FOR_KEY, [DYN_TYPE, DYN_TYPE], |mut arguments| {
        let (key, data) = (last(&mut arguments)?, last(&mut arguments)?);
        let table = data.downcast_ref::<CelOptional>().and_then(CelOptional::inner).unwrap_or(data.as_ref());
        if table.get_type().kind() == Kind::Map {
            check_search(table, key.as_ref())?;
        }
        Ok(data)
    })?;
    function(env, FOR_ITEM, [DYN_TYPE, DYN_TYPE], |mut arguments| {
        let (item, data) = (last(&mut arguments)?, last(&mut arguments)?);
        check_search(data.as_ref(), item.as_ref())?;
        Ok(data)
    })?;
    function(env, FOR_ITEMS, [DYN_TYPE, LIST_TYPE], |mut arguments| {
        let data = arguments.remove(0);
        let mut checked = Vec::new();
        for item in argument::<CelList>(&arguments, 0)?.inner() {
            let kind = item.get_type().kind();
            if !checked.contains(&kind) {
                check_search(data.as_ref(), item.as_ref())?;
                checked.push(kind);
            }
        }
        Ok(data)
    })
}
