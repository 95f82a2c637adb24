//! Keeps what has been read until the whole file has been seen, since a pipe cannot be read twice.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use space_core::Error;
use tempfile::SpooledTempFile;

use crate::engine::store::charge_for;

/// Past this, it moves to a temporary file, which has no name and goes with the process.
const IN_MEMORY: usize = 8 << 20;

pub struct Spool<T> {
    file: BufWriter<SpooledTempFile>,
    items: u64,
    /// The least that the server would count for them, and the most that it can hold.
    charge: usize,
    memory_bytes: usize,
    buffer: Vec<u8>,
    item: PhantomData<T>,
}

pub struct Replay<T> {
    file: BufReader<SpooledTempFile>,
    left: u64,
    buffer: Vec<u8>,
    item: PhantomData<T>,
}

fn fault(cause: impl std::fmt::Display) -> String {
    format!(
        "cannot use a temporary file in {}: {cause}; TMPDIR names another folder",
        std::env::temp_dir().display()
    )
}

impl<T: Serialize> Spool<T> {
    pub fn new(memory_bytes: usize) -> Self {
        let file = BufWriter::new(SpooledTempFile::new(IN_MEMORY));
        Self { file, items: 0, charge: 0, memory_bytes, buffer: Vec::new(), item: PhantomData }
    }

    pub fn is_empty(&self) -> bool {
        self.items == 0
    }

    /// Its entry's values have at least `value_bytes`. So an endless input cannot fill the disk.
    pub fn push(&mut self, item: &T, value_bytes: usize) -> Result<(), String> {
        self.charge = self.charge.saturating_add(charge_for(value_bytes));
        if self.charge > self.memory_bytes {
            return Err(Error::limit("memory_bytes", self.memory_bytes).to_string());
        }
        self.buffer.clear();
        postcard::to_io(item, &mut self.buffer).map_err(fault)?;
        self.file.write_all(&self.buffer.len().to_ne_bytes()).map_err(fault)?;
        self.items += 1;
        self.file.write_all(&self.buffer).map_err(fault)
    }

    pub fn replay(self) -> Result<Replay<T>, String> {
        let mut file = self.file.into_inner().map_err(fault)?;
        file.rewind().map_err(fault)?;
        Ok(Replay {
            file: BufReader::new(file),
            left: self.items,
            buffer: self.buffer,
            item: PhantomData,
        })
    }
}

impl<T: DeserializeOwned> Replay<T> {
    pub fn next(&mut self) -> Result<Option<T>, String> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.fill().map_err(fault)?;
        postcard::from_bytes(&self.buffer).map(Some).map_err(fault)
    }

    fn fill(&mut self) -> io::Result<()> {
        let mut length = 0_usize.to_ne_bytes();
        self.file.read_exact(&mut length)?;
        self.buffer.resize(usize::from_ne_bytes(length), 0);
        self.file.read_exact(&mut self.buffer)
    }
}
