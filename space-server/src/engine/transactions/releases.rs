//! Transactions that have ended, but have yet to let go of their entries.
//!
//! The end of a large transaction is one instant, but its entries change in slices. Until they all
//! have, a lookup that one of them could affect waits, so nobody sees half of it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use space_core::ids::Serial;

use super::transaction::{Holdings, JobFailure};
use crate::engine::cost::spend;

use crate::engine::ending::Ending;
use crate::engine::events::Moment;
use crate::engine::ids::ClientKey;
use crate::engine::store::Lineage;

/// The locks of a transaction that has ended.
#[derive(Debug)]
pub struct Release {
    pub lineage: Lineage,
    pub ending: Ending,
    pub holdings: Holdings,
    pub job_failure: Option<JobFailure>,
    pub lacked_room: bool,
    /// Whether the journal has its locks, and so knows what its ending does to each entry.
    pub is_staged: bool,
    pub moment: Moment,
    /// Set if it is no transaction, but the rest of this client's batch of writes.
    pub writer: Option<ClientKey>,
}

impl Release {
    pub fn new(lineage: Lineage, ending: Ending, holdings: Holdings) -> Self {
        Self {
            lineage,
            ending,
            holdings,
            job_failure: None,
            lacked_room: false,
            is_staged: false,
            moment: Moment::default(),
            writer: None,
        }
    }

    pub fn is_undoing(&self) -> bool {
        !matches!(self.ending, Ending::Committed | Ending::Promoted)
    }
}

/// Those that have been left to later steps.
#[derive(Debug, Default)]
pub struct Releases {
    pub(super) unfinished: BTreeMap<Serial, Release>,
    last_turn: Serial,
}

impl Releases {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.unfinished.is_empty()
    }

    pub fn get(&self, serial: Serial) -> Option<&Release> {
        self.unfinished.get(&serial)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Release> {
        spend(self.unfinished.len());
        self.unfinished.values()
    }

    /// They take turns, so that a small one does not wait for a huge one.
    pub(super) fn take_next(&mut self) -> Option<Release> {
        let later = self.unfinished.range((Excluded(self.last_turn), Unbounded)).next();
        self.last_turn = *later.or(self.unfinished.first_key_value())?.0;
        self.unfinished.remove(&self.last_turn)
    }
}
