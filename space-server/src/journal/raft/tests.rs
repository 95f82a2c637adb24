//! The member's storage on a simulated disk: openraft's own suite, and a power cut at every step.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::{StoreBuilder, Suite};
use openraft::{CommittedLeaderId, EntryPayload, RaftLogReader};
use space_core::SpaceId;

use super::log::SharedRaftLog;
use super::log_files::{RaftLog, Sizes, remove_files_before};
use super::machine::StateMachine;
use super::open::{MemberIdentity, OpenedMember, open_member};
use super::replica::{Head, Replica};
use super::types::{
    Address, Entry, LogId, MemberId, Proposal, SnapshotFile, StorageError, Types, Vote,
};
use crate::engine::Time;
use crate::engine::persistence::{Effect, encode_effects};
use crate::engine::tests::rig::{Epoch, LeaseId, Secret, Serial, job};
use crate::journal::disk::tests::simulated::{Image, SimulatedFolder};
use crate::journal::files::{Folder, Secrets};

/// Tiny, so that a short history has many files, and reads most entries from them.
const SIZES: Sizes = Sizes { file: 600, prewrite: 2000, cache: 200 };

impl From<u64> for MemberId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

fn new_member() -> SimulatedFolder {
    let identity = MemberIdentity {
        id: MemberId(1),
        address: Address::default(),
        space: SpaceId(1),
        secret: Secret([0; 32]),
        first_members: Vec::new(),
    };
    let folder = SimulatedFolder::default();
    identity.set_up(&folder, &Secrets::generate().unwrap(), None).unwrap();
    folder
}

fn reopen(folder: &SimulatedFolder) -> OpenedMember {
    open_member(Arc::new(folder.clone()), SIZES).unwrap_or_else(|error| panic!("{error}"))
}

struct Stores;

impl StoreBuilder<Types, SharedRaftLog, StateMachine> for Stores {
    async fn build(&self) -> Result<((), SharedRaftLog, StateMachine), StorageError> {
        let folder = new_member();
        let OpenedMember { log, replica, .. } = reopen(&folder);
        Ok((
            (),
            SharedRaftLog::new(log, MemberId(u64::MAX)),
            StateMachine::new(Arc::new(folder), replica, 0, 10),
        ))
    }
}

#[test]
fn the_stores_pass_openrafts_suite() {
    Suite::test_all(Stores).unwrap();
}

fn log_id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(term, MemberId(1)), index)
}

fn blank(index: u64) -> [Entry; 1] {
    [Entry { log_id: log_id(1, index), payload: EntryPayload::Blank }]
}

/// The log of member 1, with one entry and the vote of this leader.
async fn log_under(leader: u64, folder: &SimulatedFolder) -> SharedRaftLog {
    let mut log = SharedRaftLog::new(reopen(folder).log, MemberId(1));
    log.save_vote(&Vote::new_committed(1, MemberId(leader))).await.unwrap();
    log.blocking_append(blank(0)).await.unwrap();
    log.save_committed(Some(log_id(1, 0))).await.unwrap();
    log
}

async fn waits(work: impl Future) -> bool {
    tokio::time::timeout(Duration::from_millis(50), work).await.is_err()
}

#[tokio::test]
async fn a_leader_sends_an_entry_that_it_is_still_syncing_but_does_not_commit_it() {
    for sync_fails in [false, true] {
        let folder = new_member();
        let (mut log, [first, second]) =
            (log_under(1, &folder).await, [0, 1].map(|index| Some(log_id(1, index))));
        folder.state().holds_syncs = true;
        log.blocking_append(blank(1)).await.unwrap();
        assert_eq!(log.try_get_log_entries(1..).await.unwrap(), blank(1));
        let (announced, had_to_wait) =
            (log.surely_committed(second), waits(log.save_committed(second)).await);
        folder.state().fail_after = sync_fails.then_some(0);
        folder.state().holds_syncs = false;
        assert_eq!((announced, had_to_wait), (first, true));
        assert_eq!(log.save_committed(second).await.is_err(), sync_fails);
        assert_eq!(log.surely_committed(second) == second, !sync_fails);
        assert_eq!(log.blocking_append(blank(2)).await.is_err(), sync_fails);
        assert_eq!((log.check().is_err(), log.close().await.is_err()), (sync_fails, sync_fails));
    }
}

#[tokio::test]
async fn a_follower_confirms_an_entry_only_once_it_is_synced() {
    let folder = new_member();
    let mut log = log_under(2, &folder).await;
    folder.state().holds_syncs = true;
    let had_to_wait = waits(log.blocking_append(blank(1))).await;
    folder.state().holds_syncs = false;
    assert!(had_to_wait);
}

#[tokio::test]
async fn a_leader_that_restarts_has_to_be_elected_again() {
    for (leader, is_kept) in [(1, false), (2, true)] {
        let folder = new_member();
        drop(log_under(leader, &folder).await);
        let mut stored = reopen(&folder).log;
        assert_eq!(stored.index.markers.vote.map(|vote| vote.committed), Some(is_kept));
        // Release 1 has stored that it won.
        stored.index.markers.vote = Some(Vote::new_committed(1, MemberId(leader)));
        let vote = SharedRaftLog::new(stored, MemberId(1)).read_vote().await.unwrap();
        assert_eq!(vote.map(|vote| vote.committed), Some(is_kept));
    }
}

/// All that Raft relies on.
#[derive(Clone, Debug, Default, PartialEq)]
struct Kept {
    vote: Option<Vote>,
    snapshot: Option<LogId>,
    purged: Option<LogId>,
    entries: Vec<Entry>,
}

impl Kept {
    fn recovered(image: Image) -> Self {
        let folder = SimulatedFolder::holding(image);
        let OpenedMember { log, replica, .. } = reopen(&folder);
        let (markers, entries) =
            (log.index.markers, log.index.locate(.., usize::MAX).read(&folder).unwrap());
        Self { vote: markers.vote, snapshot: replica.head.applied, purged: markers.purged, entries }
    }

    fn next_index(&self) -> u64 {
        self.entries.last().map(|entry| entry.log_id).or(self.purged).map_or(0, |id| id.index + 1)
    }

    /// Does one thing that Raft might, to the folder and to this model.
    fn step(&mut self, log: &mut RaftLog, folder: &SimulatedFolder, rng: &mut Rng) {
        let term = self.vote.map_or(0, |vote| vote.leader_id.term);
        let loose: Vec<_> = self
            .entries
            .iter()
            .map(|entry| entry.log_id)
            .filter(|id| Some(*id) > self.snapshot)
            .collect();
        let snapshot = |id: LogId| {
            Replica { head: Head { applied: Some(id), ..Head::default() }, ..Replica::default() }
                .write(folder, id.index)
                .unwrap();
            SnapshotFile { folder: Arc::new(folder.clone()), index: id.index }
                .remove_older()
                .unwrap();
            Some(id)
        };
        match (rng.u8(..14), rng.choice(loose)) {
            (0 | 1, _) => {
                self.vote = Some(Vote::new(term + 1, MemberId(1)));
                log.write(|markers| markers.vote = self.vote, None, Vec::new()).unwrap();
            }
            (2, Some(first)) => {
                self.entries.retain(|entry| entry.log_id < first);
                log.write(|_| {}, Some(first.index), Vec::new()).unwrap();
            }
            (3 | 4, Some(last)) => self.snapshot = snapshot(last),
            (5 | 6, _) => self.purge(log, folder),
            (7, _) => {
                // One from the leader, which may lie beyond the log or contradict it.
                let index =
                    rng.u64(self.snapshot.map_or(0, |id| id.index + 1)..self.next_index() + 3);
                self.vote = Some(Vote::new(term + 1, MemberId(1)));
                log.write(|markers| markers.vote = self.vote, None, Vec::new()).unwrap();
                self.snapshot = snapshot(log_id(term + 1, index));
                (self.purged, self.entries) = (self.snapshot, Vec::new());
                *log = reopen(folder).log;
            }
            (8, _) => log.files.seal(),
            _ => {
                let mut piece = || Proposal::Piece {
                    leadership: 0,
                    number: 0,
                    is_last: true,
                    bytes: vec![rng.u8(..); rng.usize(..120)].into(),
                };
                let entries = (self.next_index()..).take(3).map(|index| Entry {
                    log_id: log_id(term, index),
                    payload: EntryPayload::Normal(piece()),
                });
                let entries: Vec<_> = entries.collect();
                self.entries.extend(entries.clone());
                log.write(|_| {}, None, entries).unwrap();
            }
        }
    }

    fn purge(&mut self, log: &mut RaftLog, folder: &dyn Folder) {
        self.entries.retain(|entry| Some(entry.log_id) > self.snapshot);
        self.purged = self.snapshot;
        log.write(|markers| markers.purged = self.purged, None, Vec::new()).unwrap();
        remove_files_before(folder, log.first_needed_file()).unwrap();
    }
}

#[test]
fn a_power_cut_at_any_step_leaves_each_change_whole_and_each_finished_one_in_place() {
    crate::seeds::for_each_seed("SPACE_CRASH_RUNS", 25, |seed| {
        let (folder, mut rng) = (new_member(), Rng::with_seed(seed));
        let (mut log, mut model) = (reopen(&folder).log, Kept::default());
        for _ in 0..60 {
            folder.state().history = Some(Vec::new());
            let before = model.clone();
            model.step(&mut log, &folder, &mut rng);
            let during = folder.state().history.take().unwrap();
            let after = folder.state().image.clone();
            let allowed = [Kept { vote: model.vote, ..before.clone() }, before, model.clone()];
            for image in during {
                let found = Kept::recovered(if rng.u8(..4) == 0 {
                    image
                } else {
                    image.after_power_cut(&mut rng)
                });
                assert!(allowed.contains(&found), "found {found:?}, which is none of {allowed:?}");
            }
            assert_eq!(Kept::recovered(after.after_power_cut(&mut rng)), model);
        }
        assert!(
            folder.state().image.contents().keys().all(|name| name != "log-0000000001"),
            "no file was ever purged"
        );
    });
}

#[test]
fn a_missing_file_is_damage_unless_nothing_is_lost() {
    let (folder, mut rng, mut model) = (new_member(), Rng::with_seed(1), Kept::default());
    let mut log = reopen(&folder).log;
    while model.purged.is_none() || model.entries.len() < 15 {
        model.step(&mut log, &folder, &mut rng);
    }
    let image = folder.state().image.clone();
    for name in image
        .contents()
        .keys()
        .filter(|name| name.starts_with("log") || name.starts_with("snapshot"))
    {
        let folder = SimulatedFolder::holding(image.clone());
        folder.remove(name).unwrap();
        match open_member(Arc::new(folder.clone()), SIZES) {
            Err(refusal) => assert!(refusal.to_string().contains("missing"), "{refusal}"),
            // The oldest log may hold nothing that is still needed.
            Ok(_) => {
                assert_eq!(Kept::recovered(folder.state().image.clone()), model, "without {name}")
            }
        }
    }
}

#[test]
fn only_the_next_piece_of_the_current_reign_in_its_own_term_applies() {
    let mut bytes = Vec::new();
    encode_effects(
        [&Effect::Added(LeaseId { epoch: Epoch(1), serial: Serial(1) }, job(1), Time::NEVER)],
        &mut bytes,
    );
    let (front, back) = bytes.split_at(5);
    let piece = |leadership, number, is_last| Proposal::Piece {
        leadership,
        number,
        is_last,
        bytes: if is_last { back } else { front }.to_vec().into(),
    };
    let history = [
        (1, Proposal::Claim, true),
        (1, piece(0, 0, false), true),
        // The leader restarts within its term, and the old engine's last piece comes late.
        (1, Proposal::Claim, true),
        (1, piece(0, 1, true), false),
        (1, piece(2, 1, true), false),
        (1, piece(2, 0, false), true),
        // It is elected again before its engine has noticed.
        (2, piece(2, 1, true), false),
        (2, Proposal::Claim, true),
        (2, piece(7, 0, false), true),
    ];
    let mut replica = Replica::default();
    for (index, (term, proposal, is_accepted)) in (0..).zip(history) {
        let entry = Entry { log_id: log_id(term, index), payload: EntryPayload::Normal(proposal) };
        assert_eq!(
            (replica.apply(entry, None), replica.stored.entries.len()),
            (Ok(is_accepted), 0),
            "entry {index}"
        );
    }
    let last = Entry { log_id: log_id(2, 9), payload: EntryPayload::Normal(piece(7, 1, true)) };
    assert_eq!((replica.apply(last, None), replica.stored.entries.len()), (Ok(true), 1));
}
