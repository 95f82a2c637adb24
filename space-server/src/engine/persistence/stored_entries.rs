//! The stored entries, packed closely, and cheap to copy while they go on changing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use space_core::RawEntry;
use space_core::ids::{Epoch, Serial};

use crate::engine::time::Time;

/// How many consecutive serials share a page.
const PAGE: u64 = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct StoredEntry {
    pub epoch: Epoch,
    pub entry: RawEntry,
    pub deadline: Time,
}

/// Ascending, and never empty.
type Page = VecDeque<(Serial, StoredEntry)>;

/// A clone shares each page until one side changes it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoredEntries {
    pages: BTreeMap<u64, Arc<Page>>,
    len: usize,
    value_bytes: usize,
}

fn search(page: &Page, serial: Serial) -> Result<usize, usize> {
    match page.back() {
        Some((last, _)) if *last < serial => Err(page.len()),
        _ => page.binary_search_by_key(&serial, |(serial, _)| *serial),
    }
}

impl StoredEntries {
    pub fn len(&self) -> usize {
        self.len
    }

    /// About how large a snapshot of them would be.
    #[cfg(feature = "cluster")]
    pub fn bytes(&self) -> u64 {
        (self.value_bytes + self.len * STORED_OVERHEAD) as u64
    }

    pub fn insert(&mut self, serial: Serial, entry: StoredEntry) {
        let page = match self.pages.last_entry() {
            Some(last) if *last.key() == serial.0 / PAGE => last.into_mut(),
            _ => self.pages.entry(serial.0 / PAGE).or_default(),
        };
        let page = Arc::make_mut(page);
        self.value_bytes += entry.entry.body().len();
        match search(page, serial) {
            Ok(position) => {
                self.value_bytes -=
                    std::mem::replace(&mut page[position].1, entry).entry.body().len()
            }
            Err(position) => {
                page.insert(position, (serial, entry));
                self.len += 1;
            }
        }
    }

    pub fn get_mut(&mut self, serial: Serial) -> Option<&mut StoredEntry> {
        let page = self.pages.get_mut(&(serial.0 / PAGE))?;
        let position = search(page, serial).ok()?;
        Some(&mut Arc::make_mut(page)[position].1)
    }

    pub fn remove(&mut self, serial: Serial) {
        let Some(page) = self.pages.get_mut(&(serial.0 / PAGE)) else { return };
        let Ok(position) = search(page, serial) else { return };
        let page = Arc::make_mut(page);
        self.value_bytes -=
            page.remove(position).map_or(0, |(_, stored)| stored.entry.body().len());
        self.len -= 1;
        if page.is_empty() {
            self.pages.remove(&(serial.0 / PAGE));
        } else if page.len() < page.capacity() / 8 {
            page.shrink_to_fit();
        }
    }

    pub fn last_serial(&self) -> Option<Serial> {
        Some(self.pages.last_key_value()?.1.back()?.0)
    }

    /// In order, freeing each page as it goes.
    pub fn into_entries(self) -> impl Iterator<Item = (Serial, StoredEntry)> {
        self.pages.into_values().flat_map(Arc::unwrap_or_clone)
    }
}

/// Roughly what an entry takes in a snapshot beside its values.
pub const STORED_OVERHEAD: usize = 32;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::tests::rig::job;

    #[test]
    fn it_agrees_with_a_map_and_a_clone_keeps_what_it_had() {
        crate::seeds::for_each_seed("SPACE_TREES", 8, |seed| {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut packed, mut plain) = (StoredEntries::default(), BTreeMap::new());
            let mut clones = Vec::new();
            for step in 0..4000 {
                let serial = Serial(rng.u64(..4 * PAGE));
                let entry = StoredEntry { epoch: Epoch(1), entry: job(1), deadline: Time(step) };
                match (rng.u8(..8), step / 1000 % 2) {
                    (0, _) => {
                        packed.get_mut(serial).into_iter().for_each(|old| *old = entry.clone());
                        plain.entry(serial).and_modify(|old| *old = entry);
                    }
                    (1, 0) | (_, 1) => {
                        packed.remove(serial);
                        plain.remove(&serial);
                    }
                    _ => {
                        packed.insert(serial, entry.clone());
                        plain.insert(serial, entry);
                    }
                }
                assert_eq!(packed.len(), plain.len());
                assert_eq!(packed.last_serial(), plain.keys().last().copied());
                clones.extend((step % 200 == 0).then(|| (packed.clone(), plain.clone())));
            }
            assert!(clones.into_iter().all(|(packed, plain)| packed.into_entries().eq(plain)));
        });
    }
}
