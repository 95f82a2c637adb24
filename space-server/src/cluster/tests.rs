//! The rules for leading and standing, on made-up reports and a fake clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use openraft::CommittedLeaderId;

use super::candidacy::Candidacy;
use super::report::{Pong, Report, Vitals};
use super::status::Role;
use super::view::View;
use crate::journal::raft::{Address, LogId, MemberId, Membership, Vote};

/// Three members that are well, have the same log, and have no leader.
fn view_of(id: u64) -> View {
    let members: BTreeMap<_, _> =
        (1..=3).map(|id| (MemberId(id), Address(format!("host:{id}")))).collect();
    let report = Report {
        pong: Pong { role: Role::Leaderless, ..Pong::default() },
        vitals: Some(Vitals::default()),
    };
    let others =
        members.keys().filter(|other| other.0 != id).map(|other| (*other, Ok(report.clone())));
    View {
        id: MemberId(id),
        own: Vitals::default(),
        others: others.collect(),
        membership: Membership::new(vec![members.keys().copied().collect()], members),
        lags: None,
        is_fed: false,
    }
}

fn report(view: &mut View, id: u64) -> &mut Report {
    view.others.get_mut(&MemberId(id)).unwrap().as_mut().unwrap()
}

fn vitals(view: &mut View, id: u64) -> &mut Vitals {
    report(view, id).vitals.as_mut().unwrap()
}

type Ailment = fn(&mut View, u64);

/// What can be wrong with another member, and the words for it.
const AILMENTS: [(Ailment, &str); 4] = [
    (
        |view, id| drop(view.others.insert(MemberId(id), Err("no answer".into()))),
        "cannot be reached at host:",
    ),
    (|view, id| vitals(view, id).misses.push(MemberId(1)), "cannot dial member 1 at host:1"),
    (|view, id| vitals(view, id).disk = Some("hangs".into()), "hangs"),
    (|view, id| view.own.damaged.push(MemberId(id)), "must be replaced"),
];

#[test]
fn a_leader_needs_a_majority_that_dials_it_and_syncs_and_says_what_is_missing() {
    for (ail, words) in AILMENTS {
        let mut view = View { lags: Some(BTreeMap::new()), ..view_of(1) };
        ail(&mut view, 2);
        assert_eq!((view.leads(), view.status().diagnosis.outage), (true, None));
        assert!(view.status().diagnosis.troubles[&MemberId(2)].contains(words));
        ail(&mut view, 3);
        let outage = view.status().diagnosis.outage.unwrap();
        assert!(
            !view.leads() && outage.contains("no majority") && outage.contains(words),
            "{outage}"
        );
    }
}

#[test]
fn a_member_whose_own_disk_hangs_neither_leads_nor_stands() {
    let mut view = view_of(3);
    view.own.disk = Some("hangs".into());
    assert_eq!(view.rank(), None);
    view.lags = Some(BTreeMap::new());
    assert!(!view.leads());
    assert_eq!(view.status().diagnosis.outage.unwrap(), "the disk of member 3 hangs");
}

#[test]
fn only_a_member_that_could_win_stands_and_the_best_goes_first() {
    assert_eq!([1, 2, 3].map(|id| view_of(id).rank()), [2, 1, 0].map(Some));
    for (ail, _) in AILMENTS {
        let mut view = view_of(1);
        ail(&mut view, 3);
        assert_eq!(view.rank(), Some(1));
        ail(&mut view, 2);
        assert_eq!(view.rank(), None);
    }
    let objections: [Ailment; 2] = [
        |view, id| report(view, id).pong.has_leader = true,
        |view, id| vitals(view, id).last_entry = Some(LogId::new(CommittedLeaderId::default(), 1)),
    ];
    for (object, rank) in objections.into_iter().zip([0, 1]) {
        let mut view = view_of(3);
        object(&mut view, 1);
        assert_eq!(view.rank(), Some(rank));
        object(&mut view, 2);
        assert_eq!(view.rank(), None);
    }
    let mut view = view_of(2);
    vitals(&mut view, 3).is_leaving = true;
    assert_eq!(view.rank(), Some(0));
}

#[test]
fn an_election_is_left_time_to_end_and_more_after_each_failure() {
    let (start, election) = (Instant::now(), Duration::from_secs(1));
    let seconds_of_standing = |rank, vote: Vote| {
        let mut candidacy = Candidacy::new(Vote::default());
        let times = (0..1300).map(|step| Duration::from_millis(10 * step));
        let due = times.filter(|time| candidacy.is_due(start + *time, vote, rank, election));
        due.map(|time| time.as_secs()).collect::<Vec<_>>()
    };
    assert_eq!(seconds_of_standing(Some(0), Vote::default()), [0, 1, 3, 7, 11]);
    assert_eq!(seconds_of_standing(Some(2), Vote::default()), [2, 5, 9]);
    assert_eq!(seconds_of_standing(Some(0), Vote::new(1, MemberId(2)))[0], 1);
    assert_eq!(seconds_of_standing(None, Vote::default()), [0; 0]);
}
