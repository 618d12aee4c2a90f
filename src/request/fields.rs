//! The names in a query or a form, and which of them some server would take for the same field.

use std::collections::BTreeSet;

use crate::json::fold;

/// Names of which no two clash.
#[derive(Default)]
pub struct FieldNames(BTreeSet<String>);

impl FieldNames {
    /// `a` clashes with `A`, `[a]`, `a[]` and `a[x]`; `a[x]` and `a[y]` are two fields.
    pub fn clash(a: &str, b: &str) -> bool {
        overlap(&key(a), &key(b))
    }

    /// False if the name clashes with an earlier one.
    pub fn insert(&mut self, name: &str) -> bool {
        let key = key(name);
        // No key here begins another, so only a neighbour can begin this one or begin with it.
        let neighbours =
            [self.0.range::<String, _>(..&key).next_back(), self.0.range::<String, _>(&key..).next()];
        !neighbours.into_iter().flatten().any(|known| overlap(known, &key)) && self.0.insert(key)
    }
}

/// The folded names that a server which nests fields finds in one: `card[number]` and `card.number` both
/// give `card` and `number`. Text after a bracket is dropped, as PHP drops it.
pub fn field_path(name: &str) -> Vec<String> {
    let mut pieces = name.split('[');
    let first = pieces.next().into_iter().flat_map(|first| first.split('.'));
    let bracketed = pieces.flat_map(|piece| {
        let (inside, after) = piece.split_once(']').unwrap_or_default();
        let dotted = after.strip_prefix('.').unwrap_or_default();
        std::iter::once(inside).chain(dotted.split('.'))
    });
    first.chain(bracketed).filter(|piece| !piece.is_empty()).map(fold).collect()
}

/// Ends in `[`, so that a field's key begins the keys of its members and no others.
fn key(name: &str) -> String {
    // Servers mend such a name in too many ways to follow. The empty key clashes with all.
    if name.contains('\0') || !has_paired_brackets(name) {
        return String::new();
    }
    // Node drops a byte order mark before a form or a part's name, and `URLSearchParams` a leading `?`.
    let name = name.trim_start_matches(['\u{feff}', '?']);
    let name = name.strip_suffix("[]").unwrap_or(name).trim();
    // Express and Rack read `[a]` as `a`, and PHP reads `a.b` and `a b` as `a_b`.
    let name = name.strip_prefix('[').map_or_else(|| fold(name), |rest| fold(&rest.replacen(']', "", 1)));
    if name.starts_with('[') { String::new() } else { name.replace(['.', ' '], "_") + "[" }
}

fn has_paired_brackets(name: &str) -> bool {
    let mut brackets = name.matches(['[', ']']);
    std::iter::from_fn(|| Some((brackets.next()?, brackets.next()))).all(|pair| pair == ("[", Some("]")))
}

fn overlap(a: &str, b: &str) -> bool {
    a.starts_with(b) || b.starts_with(a)
}
