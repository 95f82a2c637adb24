//! The values for a template's setters that ask for an order or for groups.

use serde::Serialize;

use crate::arrangement::{Direction, Order, Role};
use crate::codec::CodecError;
use crate::condition::Test;
use crate::field::Field;
use crate::matching::{Match, Ordered};

/// Given to a template's setter, makes the match with the highest value come first: a priority queue.
///
/// The earliest comes first among equals. `None`, NaN and an entry that lacks the field come last.
/// It holds for reads, takes, updates and workers. All other calls ignore it.
///
/// ```
/// use space_core::{Entry, Highest};
///
/// #[derive(Entry)]
/// struct Task {
///     priority: u8,
/// }
///
/// let most_urgent = Task::template().priority(Highest);
/// let most_urgent_above_five = Task::template().priority(Highest.within(6..));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Highest;

/// As [`Highest`], but the lowest value comes first: the best price, or the nearest deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lowest;

/// An order and a range for one field. [`Highest::within`] and [`Lowest::within`] make one.
#[derive(Clone, Copy, Debug)]
pub struct OrderedRange<R>(Direction, R);

/// Given to a template's setter, makes entries with the same value go one at a time, in the order of writing.
///
/// Entries with different values do not wait for each other. A lookup gets only a group's earliest
/// entry, so the group waits while that is running, backing off, delayed or uncommitted. A grouped
/// take needs a transaction, as a worker has, and the next entry is free when that commits.
/// It holds for reads, takes, updates and workers. All other calls ignore it.
///
/// ```
/// use space_core::{Entry, Grouped};
///
/// #[derive(Entry)]
/// struct Payment {
///     account: String,
/// }
///
/// let in_order_for_each_account = Payment::template().account(Grouped);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grouped;

/// A type of field that can give a template its order.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no order that the server knows; only integers, floats, strings and times have",
    note = "for an enum, store a number beside it",
    note = "the times of chrono and jiff need the features of those names"
)]
pub trait Sortable {
    /// Whether its values are times.
    const IS_TIME: bool;
}

#[diagnostic::do_not_recommend]
impl<T: Ordered> Sortable for T {
    const IS_TIME: bool = T::SCALE.is_some();
}

#[diagnostic::do_not_recommend]
impl<T: Ordered> Sortable for Option<T> {
    const IS_TIME: bool = T::SCALE.is_some();
}

fn order_of<T: Sortable>(direction: Direction) -> Option<Role> {
    Some(Role::Order(Order { direction, reads_times: T::IS_TIME }))
}

macro_rules! directions {
    ($($name:ident),*) => {$(
        impl $name {
            /// The same order, of the entries whose value lies in this range.
            pub fn within<R>(self, range: R) -> OrderedRange<R> {
                OrderedRange(Direction::$name, range)
            }
        }

        impl<T: Sortable> Match<T> for $name {
            fn __test(self, _: &Field<T>) -> Result<Option<Test>, CodecError> {
                Ok(None)
            }

            fn __role(&self) -> Option<Role> {
                order_of::<T>(Direction::$name)
            }
        }
    )*};
}

directions!(Highest, Lowest);

impl<T: Sortable, R: Match<T>> Match<T> for OrderedRange<R> {
    fn __test(self, field: &Field<T>) -> Result<Option<Test>, CodecError> {
        self.1.__test(field)
    }

    fn __role(&self) -> Option<Role> {
        order_of::<T>(self.0)
    }
}

impl<T: Serialize> Match<T> for Grouped {
    fn __test(self, _: &Field<T>) -> Result<Option<Test>, CodecError> {
        Ok(None)
    }

    fn __role(&self) -> Option<Role> {
        Some(Role::Group)
    }
}
