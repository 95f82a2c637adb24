//! Copies the entries out a slice at a time, for a snapshot or a backup.

use serde::{Deserialize, Serialize};
use space_core::ids::Serial;

use super::effects::Effect;
use super::stored_entries::STORED_OVERHEAD;
use crate::engine::clients::Tokens;
use crate::engine::store::{Locks, Store};

/// What a backup needs beside the entries.
#[derive(Debug, Serialize, Deserialize)]
pub struct BackupHead {
    pub key: Vec<u8>,
    pub tokens: Tokens,
    /// As a record of a snapshot holds them.
    pub effects: Vec<u8>,
}

/// How far a snapshot has got through the entries.
#[derive(Debug)]
pub struct SnapshotCursor {
    next: Serial,
    /// Entries from this one on were written after the snapshot began, and so are in the log.
    end: Serial,
}

impl SnapshotCursor {
    pub fn until(end: Serial) -> Self {
        Self { next: Serial::MIN, end }
    }

    pub fn is_done(&self) -> bool {
        self.next >= self.end
    }

    /// The next stored entries, as they are now: about `bytes` of them, and at least one.
    pub fn next_slice(
        &mut self,
        store: &Store,
        bytes: usize,
        is_staged: impl Fn(Serial) -> bool,
    ) -> Vec<Effect> {
        let (mut effects, mut seen) = (Vec::new(), 0);
        for slot in store.in_order(self.next..self.end) {
            let record = store.record(slot);
            if seen >= bytes {
                self.next = record.serial;
                return effects;
            }
            // Counting more than the values bounds the number of entries too.
            seen += record.value_bytes() + 8 * STORED_OVERHEAD;
            if record.is_stored() {
                effects.extend(Effect::of_entry(store, slot));
                let holders = record.locks().into_iter().flat_map(Locks::holders);
                effects.extend(
                    holders
                        .filter(|holder| is_staged(holder.own()))
                        .filter_map(|holder| Effect::of_lock(holder, record)),
                );
            }
        }
        self.next = self.end;
        effects
    }
}
