//! The parts of a JSON value that a rule can observe. Only those are built for it.

use std::collections::BTreeMap;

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

    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Whole, _) | (_, Self::Presence) => {}
            (Self::Presence, _) | (_, Self::Whole) => *self = other.clone(),
            (Self::Inside { members, each }, Self::Inside { members: their_members, each: their_each }) => {
                for (name, theirs) in their_members {
                    let known = || each.as_deref().cloned().unwrap_or_default();
                    members.entry(name.clone()).or_insert_with(known).add(theirs);
                }
                if let Some(theirs) = their_each {
                    for member in members.values_mut() {
                        member.add(theirs);
                    }
                    each.get_or_insert_default().add(theirs);
                }
            }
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
