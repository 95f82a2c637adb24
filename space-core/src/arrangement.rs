//! Which of its matches a template asks for first, and which must wait their turn.

use serde::{Deserialize, Serialize};

use crate::shape::{DEAD_LETTER, Family, Patterns, Shape};

/// A template's order and groups. Fields are given by their positions in its selector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrangement {
    pub order: Option<(u16, Order)>,
    pub group: Option<u16>,
}

impl Arrangement {
    /// Whether the earliest match comes first, whatever else there is.
    #[inline]
    pub fn is_plain(self) -> bool {
        self.order.is_none() && self.group.is_none()
    }

    pub(crate) fn fields_mut(&mut self) -> impl Iterator<Item = &mut u16> {
        self.order.iter_mut().map(|(field, _)| field).chain(&mut self.group)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Order {
    pub direction: Direction,
    /// Whether a value that can be read as a time counts as that time. If not, it is text like any other.
    pub reads_times: bool,
}

/// Which value comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Direction {
    Lowest,
    Highest,
}

/// What a field is to an arrangement.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    Order(Order),
    Group,
}

/// Templates with the same grouping see the same groups, whatever else they ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Grouping<'a> {
    pub family: Family<'a>,
    /// The types that a named token may see.
    pub types: Option<&'a Patterns>,
    pub field: &'a str,
}

impl Grouping<'_> {
    #[inline]
    pub fn admits(&self, shape: &Shape) -> bool {
        self.family.admits(shape)
            && self
                .types
                .is_none_or(|types| *shape.name != *DEAD_LETTER && types.admits(&shape.name))
    }
}
