//! A folder in memory that forgets, tears and reorders what has not been synced.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::journal::files::{File, Folder, Mode};

/// Smaller than a real one, so that small records tear too.
const SECTOR: usize = 16;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Change {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Write(offset, new) => {
                bytes.resize(bytes.len().max(offset + new.len()), 0);
                bytes[*offset..offset + new.len()].copy_from_slice(new);
            }
            Self::Truncate(len) => bytes.resize(*len, 0),
        }
    }
}

#[derive(Clone, Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Change>,
}

/// A file gains a name, loses one, or both at once.
#[derive(Clone)]
struct Naming {
    file: usize,
    from: Option<String>,
    to: Option<String>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        names.retain(|name, file| (Some(name), *file) != (self.from.as_ref(), self.file));
        names.extend(self.to.clone().map(|name| (name, self.file)));
    }
}

/// All that the disk and the kernel's cache hold at one moment.
#[derive(Clone, Default)]
pub struct Image {
    files: Vec<Content>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Naming>,
}

impl Image {
    /// What a power cut could leave: any of the unsynced changes, each whole or in part.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let mut after = Self::default();
        let survival = [0.0, 0.5, 0.9][rng.usize(..3)];
        let mut names = self.durable_names.clone();
        self.unsynced_names
            .iter()
            .filter(|_| rng.f64() < survival)
            .for_each(|naming| naming.apply(&mut names));
        for (name, file) in names {
            let Content { durable, unsynced, .. } = &self.files[file];
            let mut bytes = durable.clone();
            for change in unsynced {
                match (change, rng.u8(..3)) {
                    (Change::Write(offset, new), 0) => {
                        for (number, sector) in new.chunks(SECTOR).enumerate() {
                            // A torn sector may hold anything, but only in the bytes that were being changed.
                            let start = offset + number * SECTOR;
                            let garble = |(at, new): (usize, &u8)| {
                                if bytes.get(at) == Some(new) { *new } else { new ^ 0x5a }
                            };
                            let garbage = (start..).zip(sector).map(garble).collect();
                            match rng.u8(..8) {
                                0 => {}
                                1 => Change::Write(start, garbage).apply(&mut bytes),
                                _ => Change::Write(start, sector.to_vec()).apply(&mut bytes),
                            }
                        }
                    }
                    _ if rng.f64() < survival => change.apply(&mut bytes),
                    _ => {}
                }
            }
            after.put(&name, bytes);
        }
        after
    }

    /// Each file as a reader would see it.
    pub fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        self.names
            .iter()
            .map(|(name, file)| (name.clone(), self.files[*file].cached.clone()))
            .collect()
    }

    /// Replaces a file, for good.
    pub fn put(&mut self, name: &str, bytes: Vec<u8>) {
        self.names.insert(name.to_owned(), self.files.len());
        self.durable_names.insert(name.to_owned(), self.files.len());
        self.files.push(Content { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() });
    }

    fn change(&mut self, file: usize, change: Change) {
        change.apply(&mut self.files[file].cached);
        self.files[file].unsynced.push(change);
    }

    fn name(&mut self, naming: Naming) {
        naming.apply(&mut self.names);
        self.unsynced_names.push(naming);
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

#[derive(Default)]
pub struct State {
    pub image: Image,
    /// If set, it gains the image after each step.
    pub history: Option<Vec<Image>>,
    /// If set, the step that follows this many others fails.
    pub fail_after: Option<usize>,
    pub failed: bool,
    /// Whether its syncs count as quick enough for the engine's thread.
    pub is_quick: bool,
    /// While it is set, the sync of a file waits.
    pub holds_syncs: bool,
}

#[derive(Clone, Default)]
pub struct SimulatedFolder(Arc<Mutex<State>>);

impl SimulatedFolder {
    pub fn holding(image: Image) -> Self {
        Self(Arc::new(Mutex::new(State { image, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Does one step of IO. `step` is told whether it is to fail, so that it can do so halfway.
    fn step(&self, step: impl FnOnce(&mut Image, bool)) -> io::Result<()> {
        let state = &mut *self.state();
        let fails = state.fail_after == Some(0);
        state.fail_after = state.fail_after.and_then(|steps| steps.checked_sub(1));
        state.failed |= fails;
        step(&mut state.image, fails);
        state.history.iter_mut().for_each(|history| history.push(state.image.clone()));
        if fails { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn whole_step(&self, step: impl FnOnce(&mut Image)) -> io::Result<()> {
        self.step(|image, fails| {
            if !fails {
                step(image);
            }
        })
    }

    fn rename_or_remove(&self, from: &str, to: Option<&str>) -> io::Result<()> {
        let file = self.state().image.find(from)?;
        self.whole_step(|image| {
            image.name(Naming { file, from: Some(from.to_owned()), to: to.map(str::to_owned) })
        })
    }
}

impl Folder for SimulatedFolder {
    fn path(&self) -> PathBuf {
        "simulated".into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().image.names.keys().cloned().collect())
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        if mode == Mode::Create {
            self.whole_step(|image| match image.find(name) {
                Ok(file) => image.change(file, Change::Truncate(0)),
                Err(_) => {
                    image.files.push(Content::default());
                    image.name(Naming {
                        file: image.files.len() - 1,
                        from: None,
                        to: Some(name.to_owned()),
                    });
                }
            })?;
        }
        Ok(Box::new(SimulatedFile { folder: self.clone(), file: self.state().image.find(name)? }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.rename_or_remove(from, Some(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.rename_or_remove(name, None)
    }

    fn sync(&self) -> io::Result<()> {
        self.whole_step(|image| {
            (image.durable_names, image.unsynced_names) = (image.names.clone(), Vec::new())
        })
    }
}

struct SimulatedFile {
    folder: SimulatedFolder,
    file: usize,
}

impl File for SimulatedFile {
    fn len(&mut self) -> io::Result<u64> {
        Ok(self.folder.state().image.files[self.file].cached.len() as u64)
    }

    fn is_shared(&mut self) -> io::Result<bool> {
        Ok(false)
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let state = self.folder.state();
        let bytes = state.image.files[self.file]
            .cached
            .get(offset as usize..offset as usize + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.folder.step(|image, fails| {
            let written = if fails { bytes.len() / 2 } else { bytes.len() };
            image.change(self.file, Change::Write(offset as usize, bytes[..written].to_vec()));
        })
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.folder.whole_step(|image| image.change(self.file, Change::Truncate(len as usize)))
    }

    /// As on Linux, what a failed sync did not write stays readable, and is never written.
    fn sync(&mut self) -> io::Result<()> {
        while self.folder.state().holds_syncs {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        self.folder.step(|image, fails| {
            let Content { durable, unsynced, .. } = &mut image.files[self.file];
            unsynced.drain(..).filter(|_| !fails).for_each(|change| change.apply(durable));
        })
    }
}
