//! An application's own participants.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use space_client::{AbortCause, Enrolment, Participant, ParticipantError, TransactionId, Vote};

use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Hang {
    InPrepare,
    InCommit,
}

/// Notes each call, and misbehaves on request.
#[derive(Default)]
pub struct Probe {
    calls: Mutex<Vec<(&'static str, TransactionId)>>,
    vote: Option<Vote>,
    hang: Option<Hang>,
    /// So many commits fail, the last of them with a panic.
    failures: AtomicUsize,
    can_nest: bool,
}

impl Probe {
    pub fn hanging(hang: Hang) -> Self {
        Self { hang: Some(hang), ..Self::default() }
    }

    pub fn enrol(self, name: &str, crash_count: u64) -> (Arc<Self>, Enrolment) {
        let probe = Arc::new(self);
        (Arc::clone(&probe), Enrolment::new(name, crash_count, probe).unwrap())
    }

    async fn note(&self, call: &'static str, id: &TransactionId, hang: Option<Hang>) {
        self.calls.lock().unwrap().push((call, id.clone()));
        if hang.is_some() && hang == self.hang {
            std::future::pending::<()>().await;
        }
    }

    pub fn calls(&self) -> Vec<&'static str> {
        self.calls.lock().unwrap().iter().map(|(call, _)| *call).collect()
    }
}

impl Participant for Probe {
    async fn prepare(&self, id: &TransactionId) -> Result<Vote, ParticipantError> {
        self.note("prepare", id, Some(Hang::InPrepare)).await;
        Ok(self.vote.unwrap_or(Vote::Prepared))
    }

    async fn commit(&self, id: &TransactionId) -> Result<(), ParticipantError> {
        self.note("commit", id, Some(Hang::InCommit)).await;
        match self.failures.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)) {
            Ok(1) => panic!("this panic is meant"),
            Ok(_) => Err("the disk is busy".into()),
            Err(_) => Ok(()),
        }
    }

    async fn abort(&self, id: &TransactionId) -> Result<(), ParticipantError> {
        self.note("abort", id, None).await;
        Ok(())
    }

    fn can_nest(&self) -> bool {
        self.can_nest
    }
}

#[test]
fn a_participant_commits_with_the_space_or_vetoes_it() {
    on_both_transports(async |transport| {
        let World { space, server: _server, .. } = World::new(transport).await;
        let cases = [
            (Vote::Aborted, ["prepare"].as_slice(), 0),
            (Vote::NotChanged, &["prepare"], 1),
            (Vote::Prepared, &["prepare", "commit"], 2),
        ];
        for (vote, calls, jobs) in cases {
            let (probe, enrolment) =
                Probe { vote: Some(vote), ..Probe::default() }.enrol("ledger", 1);
            let txn = space.begin().await?;
            txn.join(&enrolment).await?;
            txn.join(&enrolment).await?;
            drop(enrolment);
            txn.write(Job { id: 1 }).await?;
            let result = txn.commit().wait(Duration::MAX).await;
            assert_eq!(
                matches!(
                    result,
                    Err(Error::Transaction(TransactionError::CannotCommit {
                        cause: AbortCause::Vetoed,
                        ..
                    }))
                ),
                vote == Vote::Aborted
            );
            let mut made = probe.calls();
            // An answer that takes over a second is asked for again.
            made.dedup_by(|one, other| one == other && !transport.round_trip().is_zero());
            assert_eq!((&made[..], space.count(Job::template()).await?), (calls, jobs));
        }
        Ok(())
    });
}

#[test]
fn a_commit_is_repeated_through_errors_and_panics_after_the_wait_has_ended() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        let (probe, enrolment) =
            Probe { failures: 2.into(), ..Probe::default() }.enrol("ledger", 1);
        let txn = space.begin().await?;
        txn.join(&enrolment).await?;
        txn.write(Job { id: 1 }).await?;
        let result = txn.clone().commit().wait(ms(10)).await;
        assert!(matches!(
            result,
            Err(Error::Transaction(TransactionError::TimeoutExpired { committed: true, .. }))
        ));
        txn.commit().wait(Duration::MAX).await?;
        assert_eq!(probe.calls()[..4], ["prepare", "commit", "commit", "commit"]);
        Ok(())
    });
}

#[test]
fn a_dropped_transaction_aborts_its_participant_and_a_new_crash_count_aborts_the_transaction() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        let (probe, enrolment) = Probe::default().enrol("ledger", 1);
        space.begin().await?.join(&enrolment).await?;
        until(async || probe.calls() == ["abort"]).await;

        let txn = space.begin().await?;
        txn.join(&enrolment).await?;
        assert_eq!(
            txn.join(&Probe::default().enrol("ledger", 2).1).await,
            Err(TransactionError::CrashCount.into())
        );
        assert_eq!(txn.state().await?, TransactionState::Aborted);
        assert_says(
            Enrolment::new("", 1, Probe::default()).unwrap_err(),
            &["cannot name a participant"],
        );
        Ok(())
    });
}

#[test]
fn only_a_participant_that_can_nest_joins_a_child_and_then_follows_it_to_another_manager() {
    run(async {
        let first = Server::builder().start().await.unwrap();
        let second = Server::builder().peer(first.url()).start().await.unwrap();
        let (a, b) = (first.space(), second.space());
        let parent = a.begin().await?;
        let child = b.begin().under(&parent).await?;
        assert_eq!(
            child.join(&Probe::default().enrol("flat", 1).1).await,
            Err(TransactionError::CannotNest.into())
        );

        let (probe, enrolment) = Probe { can_nest: true, ..Probe::default() }.enrol("nesting", 1);
        assert_says(child.join(&enrolment).await.unwrap_err(), &[&a.id().to_string(), "`attend`"]);
        enrolment.attend(&a);
        child.join(&enrolment).await?;
        let (child_id, parent_id) = (child.id(), parent.id());
        child.commit().await?;
        parent.commit().wait(Duration::MAX).await?;
        let expected = [
            ("prepare", child_id.clone()),
            ("commit", child_id),
            ("prepare", parent_id.clone()),
            ("commit", parent_id),
        ];
        assert_eq!(*probe.calls.lock().unwrap(), expected);
        Ok(())
    });
}

#[test]
fn a_participant_that_crashed_while_prepared_learns_each_outcome() {
    run(async {
        let folder = tempfile::tempdir().unwrap();
        let builder = Server::builder().data_dir(folder.path());
        let server = builder.clone().start().await.unwrap();
        let space = Space::connect(server.url()).await?;
        let (before, enrolment) = Probe::hanging(Hang::InCommit).enrol("ledger", 1);
        let (committed, undecided) = (space.begin().await?, space.begin().await?);
        let ids = [committed.id(), undecided.id()];
        for txn in [&committed, &undecided] {
            txn.join(&enrolment).await?;
            txn.write(Job { id: 1 }).await?;
        }
        committed.commit().await?;
        undecided.join(&Probe::hanging(Hang::InPrepare).enrol("mute", 1).1).await?;
        tokio::spawn(undecided.commit().into_future());
        until(async || before.calls().len() == 3).await;
        server.shutdown().await.unwrap();

        let server = builder.start().await.unwrap();
        let space = Space::connect(server.url()).await?;
        let (after, enrolment) = Probe::default().enrol("ledger", 2);
        enrolment.recover(ids.clone());
        enrolment.attend(&space);
        let told = |call| {
            after
                .calls
                .lock()
                .unwrap()
                .iter()
                .filter(|(made, _)| *made == call)
                .map(|(_, id)| id.clone())
                .collect::<std::collections::HashSet<_>>()
        };
        until(async || !told("abort").is_empty() && space.in_doubt().await.unwrap().is_empty())
            .await;
        assert_eq!([told("commit"), told("abort")], ids.map(|id| [id].into()));
        assert_eq!(drain(&space).await, [1]);
        Ok(())
    });
}

#[test]
fn a_participant_gives_up_unprepared_work_when_its_manager_is_gone() {
    run(async {
        let World { space, server, .. } = World::new(Transport::Quic).await;
        let (probe, enrolment) = Probe::default().enrol("ledger", 1);
        let txn = space.begin().await?;
        txn.join(&enrolment).await?;
        server.shutdown().await.unwrap();
        until(async || probe.calls() == ["abort"]).await;
        assert_says(txn.join(&enrolment).await.unwrap_err(), &["a manager stayed out of reach"]);
        Ok(())
    });
}

#[test]
fn a_participant_that_has_lost_its_work_cannot_vote_not_changed() {
    run(async {
        let World { space, server: _server, .. } = World::new(Transport::Quic).await;
        let txn = space.begin().await?;
        txn.join(&Probe::default().enrol("ledger", 1).1).await?;
        txn.write(Job { id: 1 }).await?;
        Probe { vote: Some(Vote::NotChanged), ..Probe::default() }
            .enrol("ledger", 2)
            .1
            .attend(&space);
        assert_says(txn.commit().await.unwrap_err(), &["lost its part of the work"]);
        Ok(())
    });
}
