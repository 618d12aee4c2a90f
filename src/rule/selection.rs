//! The parts of a JSON value that a rule can observe. Only those are built for it.

use std::collections::BTreeMap;

const MAX_NODES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Selection {
    /// Only that the value is there.
    #[default]
    Presence,
    /// Its type, and some of what is inside.
    Inside {
        /// Each includes `each`.
        members: BTreeMap<String, Selection>,
        /// Of every item or member, if the rule counts them, loops over them or computes a name.
        each: Option<Box<Selection>>,
    },
    Whole,
}

impl Selection {
    pub fn member(name: &str, inner: Self) -> Self {
        Self::Inside { members: [(name.to_owned(), inner)].into(), each: None }
    }

    pub fn each(inner: Self) -> Self {
        Self::Inside { members: BTreeMap::new(), each: Some(Box::new(inner)) }
    }

    /// Computed names can double a selection with each path, so one that grows too large becomes `Whole`.
    pub fn add(&mut self, other: &Self) {
        if self.merge(other, &mut (2 * MAX_NODES)).is_none() || self.nodes() > MAX_NODES {
            *self = Self::Whole;
        }
    }

    /// `None` once it has visited or copied more nodes than `allowance`.
    fn merge(&mut self, other: &Self, allowance: &mut usize) -> Option<()> {
        *allowance = allowance.checked_sub(1)?;
        match (&mut *self, other) {
            (Self::Whole, _) | (_, Self::Presence) => {}
            (Self::Presence, _) | (_, Self::Whole) => *self = other.copy(allowance)?,
            (Self::Inside { members, each }, Self::Inside { members: their_members, each: their_each }) => {
                for (name, theirs) in their_members {
                    if !members.contains_key(name) {
                        let known = each.as_deref().unwrap_or(&Self::Presence).copy(allowance)?;
                        members.insert(name.clone(), known);
                    }
                    members.get_mut(name)?.merge(theirs, allowance)?;
                }
                if let Some(theirs) = their_each {
                    for member in members.values_mut() {
                        member.merge(theirs, allowance)?;
                    }
                    each.get_or_insert_default().merge(theirs, allowance)?;
                }
            }
        }
        Some(())
    }

    fn copy(&self, allowance: &mut usize) -> Option<Self> {
        *allowance = allowance.checked_sub(self.nodes())?;
        Some(self.clone())
    }

    fn nodes(&self) -> usize {
        match self {
            Self::Inside { members, each } => {
                1 + members.values().chain(each.as_deref()).map(Self::nodes).sum::<usize>()
            }
            _ => 1,
        }
    }

    /// `None` if the rule cannot tell whether an object has that member.
    pub fn of_member(&self, name: &str) -> Option<&Self> {
        match self {
            Self::Inside { members, each } => members.get(name).or(each.as_deref()),
            _ => Some(self),
        }
    }

    pub fn has_every_member(&self) -> bool {
        !matches!(self, Self::Inside { each: None, .. })
    }

    pub fn of_items(&self) -> &Self {
        match self {
            Self::Inside { members, each: Some(each) } if members.is_empty() => each,
            // `"a" in x` looks for a member of an object, and compares every item of a list.
            _ => &Self::Whole,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_selection_that_keeps_doubling_becomes_whole() {
        let mut selection = Selection::default();
        for depth in 0..16 {
            let named = Selection::member("a", Selection::member("z", Selection::Presence));
            selection.add(&(0..depth).fold(named, |inner, _| Selection::each(inner)));
            assert!(selection.nodes() <= MAX_NODES && (depth > 3 || selection != Selection::Whole));
        }
        let mut wide = Selection::default();
        (0..MAX_NODES).for_each(|name| wide.add(&Selection::member(&name.to_string(), Selection::Whole)));
        assert_eq!(wide, Selection::Whole);
    }
}
