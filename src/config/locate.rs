//! Finds the line and column of a path in a YAML text.
//!
//! serde_yaml keeps no positions, but gives one with each error. So this walks to the place and fails there.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::load::Step;

/// The position of the path's last key or, if the text lacks it, of the nearest thing around it.
pub fn locate(text: &str, path: &[Step]) -> Option<(usize, usize)> {
    locate_in(text, 0, path)
}

/// The same, in one of the text's documents.
pub fn locate_in(text: &str, document: usize, path: &[Step]) -> Option<(usize, usize)> {
    let error = Seek(path).deserialize(serde_yaml::Deserializer::from_str(text).nth(document)?).err()?;
    error.location().map(|at| (at.line(), at.column()))
}

struct Seek<'a>(&'a [Step]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

/// A scalar fails by itself, as nothing here accepts one.
impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("the place sought")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let [Step::Index(index), rest @ ..] = self.0 {
            for _ in 0..*index {
                items.next_element::<IgnoredAny>()?;
            }
            items.next_element_seed(Seek(rest))?;
        }
        Err(Error::custom("here"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        // One bare value stands for a list of it.
        if let [Step::Key(wanted), rest @ ..] | [Step::Index(0), Step::Key(wanted), rest @ ..] = self.0 {
            while let Some(is_wanted) = members.next_key_seed(Key { wanted, is_last: rest.is_empty() })? {
                if is_wanted {
                    members.next_value_seed(Seek(rest))?
                } else {
                    members.next_value::<IgnoredAny>().map(drop)?
                }
            }
        }
        Err(Error::custom("here"))
    }
}

struct Key<'a> {
    wanted: &'a str,
    is_last: bool,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = bool;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<bool, E> {
        if key == self.wanted && self.is_last { Err(E::custom("here")) } else { Ok(key == self.wanted) }
    }
}
