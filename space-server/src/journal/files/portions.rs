//! Reads a sole server's folder of any size in bounded memory, to move its space elsewhere.
//!
//! What becomes of an entry depends on no other entry. So the effects on entries are sorted into
//! scratch folders by serial, and each of those is then replayed by itself.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;

use space_core::ids::Serial;
use space_core::wire::Message;

use super::folder::Folder;
use super::handover::read_effects;
use super::load::load;
use super::new_folder::NewFolder;
use super::real::RealFolder;
use super::secrets::Secrets;
use crate::engine::persistence::{Effect, Stored};
use crate::error::ServerError;

/// A portion of small entries takes about four times this in memory.
const PORTION_BYTES: u64 = 16 << 20;
/// Each is a few open files, of which a process may have only 1,024.
const MOST_PORTIONS: u64 = 256;
/// Up to so many consecutive serials stay together, since they are stored more closely then.
const LONGEST_RUN: u64 = 128;
const RUN_BYTES: u64 = 1 << 20;
/// Effects are written about this many bytes at a time.
const BATCH_BYTES: usize = 4 << 20;

/// Effects on their way into several new folders.
pub struct Batches<'a, 'b> {
    targets: &'a mut [NewFolder<'b>],
    waiting: Vec<Vec<Effect>>,
    bytes: usize,
}

impl<'a, 'b> Batches<'a, 'b> {
    pub fn new(targets: &'a mut [NewFolder<'b>]) -> Self {
        Self { waiting: vec![Vec::new(); targets.len()], targets, bytes: 0 }
    }

    pub fn add(&mut self, target: usize, effect: Effect) -> Result<(), ServerError> {
        self.bytes += effect.entry_bytes() + size_of::<Effect>();
        self.waiting[target].push(effect);
        if self.bytes > BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<(), ServerError> {
        self.bytes = 0;
        let mut batches = self.targets.iter_mut().zip(&mut self.waiting);
        batches.try_for_each(|(target, batch)| target.write(std::mem::take(batch)))
    }
}

/// All that a folder holds but its entries.
pub struct Outline {
    pub secrets: Secrets,
    pub stored: Stored,
    /// The size of its files.
    pub bytes: u64,
    pub largest_entry: u64,
    pub first_free_serial: Serial,
}

impl Outline {
    pub fn read(folder: &dyn Folder) -> Result<Self, ServerError> {
        Self::read_apart(folder, |_, _| Ok(()))
    }

    /// Gives the effects on entries to `set_apart`.
    fn read_apart(
        folder: &dyn Folder,
        mut set_apart: impl FnMut(Serial, Effect) -> Result<(), ServerError>,
    ) -> Result<Self, ServerError> {
        let (mut stored, mut last, mut largest_entry) = (Stored::default(), Serial::MIN, 0);
        let mut sort = |effect: Effect| {
            match &effect {
                Effect::Added(id, entry, _) => {
                    stored.note_shape_of(entry);
                    last = last.max(id.serial);
                    largest_entry = largest_entry.max(entry.body().len() as u64);
                    return set_apart(id.serial, effect);
                }
                Effect::Removed(serial)
                | Effect::Renewed(serial, _)
                | Effect::Marked(serial, _) => set_apart(*serial, effect.clone())?,
                Effect::Unstaged(serial) => {
                    let staged = stored.staged.remove(serial).unwrap_or_default();
                    staged
                        .into_removed()
                        .try_for_each(|gone| set_apart(gone, Effect::Removed(gone)))?
                }
                _ => {}
            }
            stored.apply(effect);
            Ok(())
        };
        let (secrets, bytes) =
            read_effects(folder, |effects| effects.into_iter().try_for_each(&mut sort))?;
        let first_free_serial = stored.first_free_serial().max(Serial(last.0 + 1));
        Ok(Self { secrets, stored, bytes, largest_entry, first_free_serial })
    }
}

/// How a folder's entries are cut into portions.
#[derive(Clone, Copy)]
pub struct Cut {
    pub portions: u64,
    pub run: u64,
}

impl Cut {
    pub fn of(outline: &Outline) -> Self {
        Self {
            portions: outline.bytes.div_ceil(PORTION_BYTES).clamp(1, MOST_PORTIONS),
            run: (RUN_BYTES / outline.largest_entry.max(1)).clamp(1, LONGEST_RUN),
        }
    }

    /// Scattered, since entries' serials often come at even steps.
    fn portion_of(self, serial: Serial) -> usize {
        (BuildHasherDefault::<DefaultHasher>::default().hash_one(serial.0 / self.run)
            % self.portions) as usize
    }
}

/// Shows `visit` the folder's state again and again, each time with another portion of its entries.
///
/// The portions wait in `scratch`, and take about as much room there as the folder does. `advance`
/// is given about as many bytes in all while they are made.
pub fn visit_portions(
    folder: &dyn Folder,
    cut: Cut,
    scratch: &Path,
    advance: impl Fn(u64),
    mut visit: impl FnMut(Stored) -> Result<(), ServerError>,
) -> Result<(), ServerError> {
    let scratch = tempfile::Builder::new()
        .prefix("unfinished-")
        .tempdir_in(scratch)
        .map_err(|cause| ServerError::file(scratch, cause))?;
    let make = |number: u64| RealFolder::for_writing(&scratch.path().join(number.to_string()));
    let folders: Vec<_> = (0..cut.portions).map(make).collect::<Result<_, _>>()?;
    let mut portions: Vec<_> =
        folders.iter().map(|folder| NewFolder::begin(folder)).collect::<Result<_, _>>()?;
    let mut batches = Batches::new(&mut portions);
    let outline = Outline::read_apart(folder, |serial, effect| {
        advance(effect.entry_bytes() as u64);
        batches.add(cut.portion_of(serial), effect)
    })?;
    batches.flush()?;
    portions.into_iter().try_for_each(|portion| portion.finish(&outline.secrets))?;
    for folder in folders {
        let mut loaded = load(&folder)?;
        loaded.require_whole(&folder)?;
        let Stored { entries, marks, .. } = loaded.stored;
        visit(Stored { entries, marks, ..outline.stored.clone() })?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_entries_are_spread_over_all_portions_whatever_the_step_of_their_serials() {
        let (secrets, stored) = (Secrets::generate().unwrap(), Stored::default());
        let cut = Cut::of(&Outline {
            secrets,
            stored,
            bytes: 320 << 20,
            largest_entry: 2 << 20,
            first_free_serial: Serial::MIN,
        });
        for step in [1, 2, 20, 256] {
            let mut counts = vec![0; cut.portions as usize];
            (0..160).for_each(|number| counts[cut.portion_of(Serial(number * step))] += 1);
            assert!(counts.iter().all(|count| *count <= 20), "{step}: {counts:?}");
        }
    }
}
