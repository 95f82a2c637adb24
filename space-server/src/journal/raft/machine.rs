//! openraft's state machine: the replica in memory, and its newest snapshot on disk.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use openraft::storage::RaftStateMachine;
use openraft::{RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership};

use super::replica::{Head, OwnBatch, Replica};
use super::types::{
    Address, Entry, LogId, MemberId, SnapshotFile, StorageError, Types, entry_bytes, storage_error,
};
use crate::engine::persistence::{Effect, Format};
use crate::error::ServerError;
use crate::journal::files::{Folder, raise_format};

/// More than this is applied on another thread, so that heartbeats go on.
const INLINE_BYTES: usize = 1 << 20;
/// How far the files may grow past twice the live data before a snapshot is taken.
const SLACK_BYTES: u64 = 16 << 20;

/// After a snapshot has failed, the next waits this long, and ten times as long as that took.
const RETRY: Duration = Duration::from_secs(5);

pub type Meta = SnapshotMeta<MemberId, Address>;

/// The newest snapshot.
#[derive(Clone)]
struct Current {
    meta: Meta,
    bytes: u64,
    /// How much larger it is than its entries.
    surplus: u64,
}

#[derive(Clone)]
pub struct StateMachine(Arc<Shared>);

struct Shared {
    folder: Arc<dyn Folder>,
    replica: Mutex<Replica>,
    /// Accepted, and folded into the replica before anyone looks at that.
    unfolded: Mutex<Vec<Vec<Effect>>>,
    own: Mutex<VecDeque<OwnBatch>>,
    current: Mutex<Option<Current>>,
    /// Held while a snapshot is being written or received.
    files: Arc<tokio::sync::Mutex<()>>,
    /// Held while the folder's format is raised.
    raising: Mutex<()>,
    outcomes: usize,
    /// When the stored time last moved.
    time_applied: Mutex<Instant>,
    /// When a snapshot last failed, and how long that had taken.
    failure: Mutex<Option<(Instant, Duration)>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ServerError> + Send + 'static,
) -> Result<T, StorageError> {
    tokio::task::spawn_blocking(work).await.map_err(storage_error)?.map_err(storage_error)
}

impl Current {
    fn of(Head { applied, membership, .. }: &Head, live: u64, bytes: u64) -> Self {
        let snapshot_id = applied.map(|id| id.to_string()).unwrap_or_default();
        Self {
            meta: Meta { last_log_id: *applied, last_membership: membership.clone(), snapshot_id },
            bytes,
            surplus: bytes.saturating_sub(live),
        }
    }
}

impl StateMachine {
    /// The replica is that of a snapshot of this size, or is empty.
    pub fn new(folder: Arc<dyn Folder>, replica: Replica, bytes: u64, outcomes: usize) -> Self {
        let current = replica
            .head
            .applied
            .map(|_| Current::of(&replica.head, replica.stored.entries.bytes(), bytes));
        Self(Arc::new(Shared {
            folder,
            replica: replica.into(),
            unfolded: Mutex::default(),
            own: Mutex::default(),
            current: current.into(),
            files: Arc::default(),
            raising: Mutex::default(),
            outcomes,
            time_applied: Mutex::new(Instant::now()),
            failure: Mutex::default(),
        }))
    }

    /// This can take as long as a large batch does.
    pub fn replica(&self) -> MutexGuard<'_, Replica> {
        self.folded(lock(&self.0.replica))
    }

    pub fn try_replica(&self) -> Option<MutexGuard<'_, Replica>> {
        self.0.replica.try_lock().ok().map(|replica| self.folded(replica))
    }

    pub fn expect(&self, batch: OwnBatch) {
        let mut own = lock(&self.0.own);
        own.retain(|earlier| earlier.leadership == batch.leadership);
        own.push_back(batch);
    }

    pub fn file(&self, index: u64) -> SnapshotFile {
        SnapshotFile { folder: Arc::clone(&self.0.folder), index }
    }

    pub async fn lock_files(&self) -> tokio::sync::OwnedMutexGuard<()> {
        Arc::clone(&self.0.files).lock_owned().await
    }

    /// `logged` is the size of the entries after the newest snapshot.
    pub fn wants_snapshot(&self, logged: u64) -> bool {
        let Some(replica) = self.try_replica() else { return false };
        let (bytes, surplus) = lock(&self.0.current)
            .as_ref()
            .map_or((0, 0), |current| (current.bytes, current.surplus));
        lock(&self.0.failure).is_none_or(|(at, took)| at.elapsed() > RETRY + 10 * took)
            && replica.head.partial.is_empty()
            && bytes + logged > 2 * (replica.stored.entries.bytes() + surplus) + SLACK_BYTES
    }

    /// The size of the newest snapshot.
    pub fn snapshot_bytes(&self) -> u64 {
        lock(&self.0.current).as_ref().map_or(0, |current| current.bytes)
    }

    /// Gives the entry's verdict, and leaves its effects to be folded.
    fn accept(&self, replica: &mut Replica, entry: Entry) -> Result<bool, ServerError> {
        let own = lock(&self.0.own).pop_front_if(|own| own.ends_with(&entry));
        let effects = replica.accept(entry, own).map_err(ServerError::Config)?;
        // What an earlier leadership has left will never be committed.
        let claim = replica.head.leadership.map_or(0, |claim| claim.index);
        lock(&self.0.own).retain(|own| own.leadership >= claim);
        Ok(effects.map(|effects| lock(&self.0.unfolded).push(effects)).is_some())
    }

    fn folded<'a>(&self, mut replica: MutexGuard<'a, Replica>) -> MutexGuard<'a, Replica> {
        self.fold(&mut replica);
        replica
    }

    fn fold(&self, replica: &mut Replica) {
        let (format, time) = (replica.stored.format, replica.stored.time);
        let batches = std::mem::take(&mut *lock(&self.0.unfolded));
        batches.into_iter().for_each(|effects| replica.fold(effects));
        replica.stored.forget_old_endings(self.0.outcomes);
        if replica.stored.time > time {
            *lock(&self.0.time_applied) = Instant::now();
        }
        if replica.stored.format > format {
            // It waits for the disk. All that is lost without it is a clear refusal from an earlier release.
            let (machine, format) = (self.clone(), replica.stored.format);
            tokio::task::spawn_blocking(move || machine.raise_format(format));
        }
    }

    fn raise_format(&self, format: Format) {
        let _alone = lock(&self.0.raising);
        if let Err(error) = raise_format(&*self.0.folder, format) {
            tracing::warn!(%error, "the folder's format version was not raised; the next start tries again");
        }
    }

    /// At least this long has passed since the stored time, whatever any wall clock says.
    pub fn since_stored_time(&self) -> Duration {
        lock(&self.0.time_applied).elapsed()
    }

    /// A snapshot that was built slowly may have been overtaken by one that was received.
    fn adopt(&self, new: Current) {
        let mut current = lock(&self.0.current);
        let newest =
            current.take().filter(|old| old.meta.last_log_id > new.meta.last_log_id).unwrap_or(new);
        let index = current.insert(newest).meta.last_log_id.unwrap_or_default().index;
        drop(current);
        if let Err(error) = self.file(index).remove_older() {
            tracing::warn!(%error, "an old snapshot was not removed");
        }
    }

    fn snapshot(&self, meta: Meta) -> Snapshot<Types> {
        Snapshot { snapshot: Box::new(meta.last_log_id.map(|id| self.file(id.index))), meta }
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = Builder;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogId>, StoredMembership<MemberId, Address>), StorageError> {
        let head = &self.replica().head;
        Ok((head.applied, head.membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<bool>, StorageError>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let (entries, machine): (Vec<_>, _) = (entries.into_iter().collect(), self.clone());
        let bytes: usize = entries.iter().map(entry_bytes).sum();
        // A follower's answer to its last append goes first, since the leader waits for that.
        tokio::task::yield_now().await;
        let is_small =
            |replica: &MutexGuard<'_, Replica>| replica.head.partial.len() + bytes <= INLINE_BYTES;
        if let Some(mut replica) = self.try_replica().filter(is_small) {
            // So do a leader's replies, and its next round.
            tokio::spawn(async move {
                tokio::task::yield_now().await;
                drop(machine.try_replica());
            });
            let accept = |entry| self.accept(&mut replica, entry);
            return entries
                .into_iter()
                .map(accept)
                .collect::<Result<_, _>>()
                .map_err(storage_error);
        }
        off_thread(move || {
            // The lock is kept, or a thread that must not wait could come to fold a large batch.
            let mut replica = machine.replica();
            let apply =
                |entry| machine.accept(&mut replica, entry).inspect(|_| machine.fold(&mut replica));
            entries.into_iter().map(apply).collect()
        })
        .await
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        let machine = self.clone();
        let replica = off_thread(move || Ok(machine.replica().clone())).await;
        Builder { machine: self.clone(), replica: replica.ok() }
    }

    async fn begin_receiving_snapshot(
        &mut self,
    ) -> Result<Box<Option<SnapshotFile>>, StorageError> {
        Ok(Box::new(None))
    }

    /// Without a file to copy, it is in the folder already.
    async fn install_snapshot(
        &mut self,
        meta: &Meta,
        source: Box<Option<SnapshotFile>>,
    ) -> Result<(), StorageError> {
        let (machine, file) = (self.clone(), self.file(meta.last_log_id.unwrap_or_default().index));
        off_thread(move || {
            if let Some(source) = *source {
                file.copy(|write| source.read(|_, content| write(content)).map(drop))?;
            }
            // The old state goes first, so that the two are never in memory together.
            let mut replica = machine.replica();
            *replica = Replica::default();
            let bytes = file.read(|offset, content| replica.read_record(offset, content))?;
            let current = Current::of(&replica.head, replica.stored.entries.bytes(), bytes);
            *lock(&machine.0.time_applied) = Instant::now();
            let format = replica.stored.format;
            drop(replica);
            machine.raise_format(format);
            machine.adopt(current);
            Ok(())
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        Ok(lock(&self.0.current).clone().map(|current| self.snapshot(current.meta)))
    }
}

pub struct Builder {
    machine: StateMachine,
    replica: Option<Replica>,
}

impl RaftSnapshotBuilder<Types> for Builder {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        let replica = self
            .replica
            .take()
            .ok_or_else(|| storage_error("there is no state to take a snapshot of"))?;
        let (machine, alone) = (self.machine.clone(), self.machine.lock_files().await);
        off_thread(move || {
            let (head, live, began) = (replica.head.clone(), replica.stored.entries.bytes(), Instant::now());
            let file = machine.file(head.applied.unwrap_or_default().index);
            match replica.write(&*file.folder, file.index) {
                Ok(bytes) => {
                    tracing::debug!(bytes, index = file.index, "took a snapshot");
                    machine.adopt(Current::of(&head, live, bytes));
                }
                Err(cause) => {
                    let error = file.part().error(&*file.folder, &cause);
                    tracing::warn!(%error, "a snapshot failed; the log keeps everything, and grows until one succeeds");
                    file.discard_unfinished();
                    *lock(&machine.0.failure) = Some((Instant::now(), began.elapsed()));
                }
            }
            drop(alone);
            // An error would stop Raft. It ignores a snapshot that is not newer.
            let newest = lock(&machine.0.current).as_ref().map(|current| current.meta.clone());
            Ok(machine.snapshot(newest.unwrap_or_default()))
        })
        .await
    }
}
