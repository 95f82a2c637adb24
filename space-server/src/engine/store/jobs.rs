//! What is known of entries as jobs: their attempts, and how many of each type have died.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashMap;

use space_core::ids::Serial;
use space_core::shape::{Shape, type_of_dead_job};

use crate::engine::collections::RisingMap;
use crate::engine::cost::spend_on_bytes;

/// Why a job may be one that kills the process that runs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suspicion {
    /// Its last worker fell silent.
    WorkerDied,
    /// It had been started before the server was, and a worker can be in the server's process.
    ServerDied,
}

#[derive(Debug, Default)]
pub struct Jobs {
    /// Only of entries that have had any.
    attempts: RisingMap<Serial, (u32, Option<Suspicion>)>,
    /// By the hash of the type that they name.
    dead_letters: HashMap<u64, usize>,
    hasher: RandomState,
}

impl Jobs {
    pub fn attempts(&self, job: Serial) -> u32 {
        self.attempts.get(job).map_or(0, |(attempts, _)| *attempts)
    }

    pub fn suspicion(&self, job: Serial) -> Option<Suspicion> {
        self.attempts.get(job)?.1
    }

    pub(super) fn set_attempts(&mut self, job: Serial, attempts: u32) {
        match attempts {
            0 => _ = self.attempts.remove(job),
            _ => self.attempts.insert(job, (attempts, self.suspicion(job))),
        }
    }

    pub(super) fn set_suspicion(&mut self, job: Serial, suspicion: Option<Suspicion>) {
        if let Some(&(attempts, _)) = self.attempts.get(job) {
            self.attempts.insert(job, (attempts, suspicion));
        }
    }

    pub fn dead_letters(&self, type_name: &str) -> usize {
        self.dead_letters.get(&self.hasher.hash_one(type_name)).copied().unwrap_or(0)
    }

    #[inline]
    pub(super) fn note_entry(&mut self, shape: &Shape, body: &[u8]) {
        if let Some(job_type) = self.type_of_letter(shape, body) {
            *self.dead_letters.entry(job_type).or_default() += 1;
        }
    }

    #[inline]
    pub(super) fn note_removal(&mut self, serial: Serial, shape: &Shape, body: &[u8]) {
        self.attempts.remove(serial);
        if let Some(job_type) = self.type_of_letter(shape, body) {
            self.dead_letters
                .entry(job_type)
                .and_replace_entry_with(|_, count| (count > 1).then(|| count - 1));
        }
    }

    #[inline]
    fn type_of_letter(&self, shape: &Shape, body: &[u8]) -> Option<u64> {
        let name = type_of_dead_job(shape, body)?;
        spend_on_bytes(name.len());
        Some(self.hasher.hash_one(name))
    }
}
