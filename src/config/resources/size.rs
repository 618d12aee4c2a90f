//! Refuses a spec that would be slow to compile, since every other namespace's changes wait behind it.

use serde_json::Value;

use crate::load::ConfigContext;

const MAX_HOSTS: usize = 100;
/// Of routes, and of public paths. Each route is compared with all that overlap it.
const MAX_PATHS: usize = 500;
/// Bounds every other list and map, and the mistakes that they can hold.
const MAX_VALUES: usize = 5000;

pub fn check_size(spec: &Value, cx: &ConfigContext) -> Option<()> {
    let hosts = items(&spec["hosts"]);
    let in_hosts = |key: &str| hosts.iter().map(|host| items(&host[key]).len()).sum::<usize>();
    let counts = [
        ("hosts", hosts.len(), MAX_HOSTS),
        ("routes", in_hosts("routes"), MAX_PATHS),
        ("public paths", in_hosts("public"), MAX_PATHS),
        ("values", values_in(spec), MAX_VALUES),
    ];
    match counts.into_iter().find(|(_, count, most)| count > most) {
        Some((what, count, most)) => cx.fail(
            format!("a resource may have {most} {what}, and this has {count}"),
            "split it into several",
        ),
        None => Some(()),
    }
}

/// One bare value stands for a list of it.
fn items(list: &Value) -> &[Value] {
    match list {
        Value::Array(items) => items,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

fn values_in(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(values_in).sum::<usize>(),
        Value::Object(members) => members.values().map(values_in).sum(),
        _ => 0,
    }
}
