//! The language in which random histories speak to the model.

/// Entries, transactions, registrations and calls are all known by the number of the step that made them.
pub type Id = usize;

pub const NEVER: u64 = u64::MAX;

/// What is added to an id for its dead letter, and for an event that says only that it can be taken.
pub const DEAD: Id = super::rig::DEAD as Id;
pub const TAKEABLE: Id = super::rig::TAKEABLE as Id;

/// The same, for the event of each kind of removal.
#[derive(Clone, Copy, Debug)]
pub enum Gone {
    Taken = 2 * TAKEABLE as isize,
    Replaced = 3 * TAKEABLE as isize,
    Expired = 4 * TAKEABLE as isize,
    Cancelled = 5 * TAKEABLE as isize,
}

/// A job has two attempts. A back-off this short has no random part.
pub const MAX_ATTEMPTS: u32 = 2;
pub const BACKOFF: u64 = 3;

/// Kinds 0 and 1 have trait 0, and kinds 1 and 2 have trait 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub id: Id,
    pub kind: u8,
    pub colour: u8,
    /// `None` if the entry lacks the field.
    pub size: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Of {
    Anything,
    Kind(u8),
    Trait(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    pub of: Of,
    pub colour: Option<u8>,
    pub size: Option<Option<u8>>,
    /// Both ends count.
    pub ids: Option<(Id, Id)>,
    /// Only without `size`.
    pub least_size: Option<u8>,
    /// Whether entries that are not due yet count. It is the same for all patterns of a call.
    pub with_delayed: bool,
    /// The field, and whether the highest comes first. This and the next are the same for all patterns too.
    pub order: Option<(Field, bool)>,
    pub group: Option<Field>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Id,
    Colour,
    Size,
}

impl Field {
    pub fn name(self) -> &'static str {
        ["id", "colour", "size"][self as usize]
    }

    pub fn of(self, item: &Item) -> Option<usize> {
        let values = [Some(item.id), Some(item.colour.into()), item.size.map(usize::from)];
        values[self as usize].filter(|_| item.id < DEAD)
    }
}

impl Of {
    pub fn covers(self, item: &Item) -> bool {
        match self {
            Self::Anything => true,
            _ if item.id >= DEAD => false,
            Self::Kind(kind) => item.kind == kind,
            Self::Trait(number) => item.kind == number || item.kind == number + 1,
        }
    }
}

impl Pattern {
    pub fn is_arranged(&self) -> bool {
        self.order.is_some() || self.group.is_some()
    }

    pub fn fits(&self, item: &Item) -> bool {
        if item.id >= DEAD {
            return matches!(
                self,
                Self {
                    of: Of::Anything,
                    colour: None,
                    size: None | Some(None),
                    ids: None,
                    least_size: None,
                    ..
                }
            );
        }
        self.of.covers(item)
            && self.ids.is_none_or(|(first, last)| (first..=last).contains(&item.id))
            && self.least_size.is_none_or(|least| item.size >= Some(least))
            && self.colour.is_none_or(|colour| colour == item.colour)
            && self.size.is_none_or(|size| size == item.size)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Read,
    Exclusive,
    Committed,
    Dirty,
    Take,
    Work,
    Update { new: New, or_write: bool },
    Unless { new: New, only_waiting: bool },
}

#[derive(Clone, Copy, Debug)]
pub struct New {
    pub item: Item,
    pub lease: u64,
    pub delay: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Command {
    Write {
        item: Item,
        lease: u64,
    },
    Find {
        patterns: [Pattern; 2],
        goal: Goal,
        if_exists: bool,
        timeout: u64,
    },
    Count(Pattern, Goal),
    WriteAll {
        items: [Item; 2],
        lease: u64,
        delay: u64,
    },
    /// The model leaves it to a lagging one to wait.
    TakeMany {
        patterns: [Pattern; 2],
        max: usize,
        timeout: u64,
    },
    Remove(Pattern),
    /// The first page of a match set.
    Page {
        set: Id,
        max: usize,
        goal: Goal,
    },
    Register {
        patterns: [Pattern; 2],
        purpose: Purpose,
        lease: u64,
    },
    Begin {
        lease: u64,
    },
    Renew {
        of: Id,
        lease: u64,
    },
    Commit(Id),
    Abort(Id),
    /// The caller has received this call's entry.
    Keep(Id),
    /// The caller has dropped this call.
    Drop(Id),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Writes,
    Visibility,
    Availability,
    Contents,
    Removals,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    Fine,
    Entry(Id),
    Entries(Vec<Id>),
    Nothing,
    Count(usize),
    UnknownLease,
    NotActive,
    CannotCommit,
    CannotAbort,
}

/// What a crash must leave of an entry.
#[derive(Clone, Debug, PartialEq)]
pub struct Lasting {
    pub id: Id,
    pub expires: u64,
    pub due: Option<u64>,
    pub attempts: u32,
}
