//! What is stored: effects, and the state that a history of them comes to.
//!
//! It may read the parts before it, to describe them as effects. It changes none.

mod describe;
mod effects;
mod recorder;
mod snapshot;
mod staged;
mod stored;
mod stored_entries;

pub use effects::{
    Effect, Format, Run, WRITE_SIGN_BYTES, begins_a_write, decode_effects, encode_effects,
};
pub use recorder::{Batch, Recorder, Urgency};
pub use snapshot::{BackupHead, SnapshotCursor};
pub use stored::{Pending, Stored, StoredReceipt};
pub use stored_entries::{STORED_OVERHEAD, StoredEntry};
