//! Bounds what the large messages that are arriving on all of a server's links take together.
//!
//! One that does not fit is read and thrown away, so that its sender hears why, and so that a slow
//! sender makes nobody wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use space_core::ids::RequestId;
use space_core::wire::peek_frame;

/// The count of the main stream's messages that starts a side stream.
const PREFIX_BYTES: usize = size_of::<u64>();

#[derive(Debug, Default)]
pub struct Intake {
    used: AtomicUsize,
    room: AtomicUsize,
}

impl Intake {
    pub fn set_room(&self, bytes: usize) {
        self.room.store(bytes, Relaxed);
    }
}

/// What a link may take.
#[derive(Clone, Debug, Default)]
pub enum Allowance {
    #[default]
    Unlimited,
    Shared(Arc<Intake>),
    /// The same, but for no entries.
    NoEntries(Arc<Intake>),
}

/// Dropping it frees its bytes.
#[derive(Debug)]
pub(super) struct Claim {
    allowance: Allowance,
    bytes: usize,
}

impl Claim {
    pub fn new(allowance: &Allowance) -> Self {
        Self { allowance: allowance.clone(), bytes: 0 }
    }

    /// One that is alone always fits, so that an entry of any allowed size can be written.
    pub fn resize(&mut self, bytes: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let (Allowance::Shared(intake) | Allowance::NoEntries(intake)) = &self.allowance else {
            return true;
        };
        let others = intake.used.load(Relaxed) - self.bytes;
        let fits =
            bytes <= self.bytes || others == 0 || others + bytes <= intake.room.load(Relaxed);
        if fits {
            intake.used.fetch_add(bytes, Relaxed);
            intake.used.fetch_sub(std::mem::replace(&mut self.bytes, bytes), Relaxed);
        }
        fits
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// What has come of one side stream.
#[derive(Debug)]
pub(super) struct Arrival {
    pub bytes: Vec<u8>,
    /// How many before those have been thrown away.
    dropped: usize,
    /// Where the last frame ends whose beginning has come.
    frame_end: usize,
    /// `None` once it has been refused.
    pub claim: Option<Claim>,
    pub after: Option<u64>,
    pub call: Option<RequestId>,
}

impl Arrival {
    pub fn new(allowance: &Allowance) -> Self {
        let claim = (!matches!(allowance, Allowance::NoEntries(_))).then(|| Claim::new(allowance));
        Self {
            bytes: Vec::new(),
            dropped: 0,
            frame_end: PREFIX_BYTES,
            claim,
            after: None,
            call: None,
        }
    }

    pub fn len(&self) -> usize {
        self.dropped + self.bytes.len()
    }

    /// A stream of more than `most` bytes is the caller's to end.
    pub fn push(&mut self, chunk: &[u8], most: usize) {
        self.bytes.extend_from_slice(chunk);
        let Some(after) =
            self.after.or_else(|| self.bytes.first_chunk().copied().map(u64::from_le_bytes))
        else {
            return;
        };
        self.after = Some(after);
        while let Some((size, call)) =
            self.bytes.get(self.frame_end - self.dropped..).and_then(peek_frame)
        {
            (self.frame_end, self.call) = (self.frame_end + size, self.call.or(call));
            let needed = self.frame_end.min(most);
            self.claim.take_if(|claim| !claim.resize(needed));
            if self.claim.is_some() {
                self.bytes.reserve_exact(needed.saturating_sub(self.bytes.len()));
            }
        }
        if self.claim.is_none() {
            self.dropped +=
                self.bytes.drain(..self.bytes.len().min(self.frame_end - self.dropped)).len();
            self.bytes.shrink_to(chunk.len());
        }
    }
}
