//! What one partition answers, and what it refuses.

use std::sync::Arc;

use space_core::routing::{Partition, PartitionIndex, PartitionMap, Rule};
use space_core::wire::{Features, Introduction};

use super::rig::*;
use crate::engine::clients::Layout;

const BELL: [CallOption; 2] = [CallOption::Part(RUN.space), CallOption::Bell];

/// The home of two, with a client that can route. Also gives the ids of a job here and of one elsewhere.
fn home() -> (Rig, u64, u64) {
    let partitions =
        [RUN.space, SpaceId(99)].map(|space| Partition { space, addresses: Vec::new() });
    let (mut rig, map) = (Rig::new(), Arc::new(PartitionMap::even(7, partitions.into()).unwrap()));
    let rule = Rule::By("id".into());
    let [here, elsewhere] =
        [0, 1].map(|place| (0..).find(|id| map.place_of(&job(*id), &rule).0 == place).unwrap());
    rig.engine.set_layout(Layout { map, own: PartitionIndex::HOME, token: Secret("peer".into()) });
    rig.engine
        .introduce(rig.me, Introduction { knows: Features::KNOWN, ..Introduction::default() });
    rig.ok(Op::Rule { type_name: "Job".into(), declared: Some(rule) });
    (rig, here, elsewhere)
}

fn reply(rig: &mut Rig, client: ClientKey, op: Op, options: &[CallOption]) -> Option<Reply> {
    let key = rig.start_with(client, op, options);
    rig.replies.remove(&key)
}

#[test]
fn a_rule_never_changes() {
    let (mut rig, ..) = home();
    let again = rig.ok(Op::Rule { type_name: "Job".into(), declared: Some(Rule::Unrouted) });
    assert_eq!(again, Reply::Rule("Job".into(), Some(Rule::By("id".into()))));
}

#[test]
fn a_misdirected_call_is_told_the_generation_of_the_map() {
    let (mut rig, here, elsewhere) = home();
    let (me, moved) = (rig.me, Some(Reply::Failed(Failure::Moved(7))));
    for op in [write(job(elsewhere)), take(only(elsewhere)), count(jobs())] {
        assert_eq!(reply(&mut rig, me, op, &[]), moved);
    }
    assert_eq!(reply(&mut rig, me, count(jobs()), &[CallOption::Part(SpaceId(99))]), moved);
    assert_eq!(reply(&mut rig, me, count(only(here)), &[]), Some(Reply::Count(0)));
}

#[test]
fn a_bell_rings_for_a_match_and_leaves_it_to_others() {
    let (mut rig, here, _) = home();
    let Op::Lookup { template, action, .. } = take(jobs()) else { unreachable!() };
    let waiting =
        Op::Lookup { template, action, if_exists: false, timeout: Span::FOREVER, under: None };
    let bells = [(); 2].map(|()| rig.start_with(rig.me, waiting.clone(), &BELL));
    assert!(rig.replies.is_empty());
    rig.ok(write(job(here)));
    assert!(bells.iter().all(|bell| matches!(rig.replies.remove(bell), Some(Reply::Rank(_)))));
    let (me, holder) = (rig.me, rig.begin());
    assert_eq!(rig.ok(take(only(here)).within(&holder)), Reply::Entry(job(here)));
    assert_eq!(reply(&mut rig, me, take(jobs()), &BELL), Some(Reply::Nothing));
}

#[test]
fn a_client_that_cannot_route_keeps_its_unrouted_types_and_is_refused_all_else() {
    let (mut rig, here, _) = home();
    let (old, note) = (rig.remote(1), RawEntry::builder("Note").build().unwrap());
    assert!(matches!(reply(&mut rig, old, write(note), &[]), Some(Reply::Written(_))));
    assert_eq!(
        reply(&mut rig, old, count(RawTemplate::of_type("Note")), &[]),
        Some(Reply::Count(1))
    );
    for op in [
        write(job(here)),
        count(only(here)),
        count(RawTemplate::any()),
        Op::OpenView { for_backup: false },
    ] {
        let refusal = reply(&mut rig, old, op, &[]);
        assert!(
            matches!(&refusal, Some(Reply::Failed(Failure::Invalid(cause))) if cause.contains("upgrade")),
            "{refusal:?}"
        );
    }
}

#[test]
fn a_lookup_settles_a_rule_only_if_it_must_wait_and_its_token_could_change_entries() {
    let (mut rig, ..) = home();
    let (old, notes) = (rig.remote(1), || RawTemplate::of_type("Note"));
    let reader = rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(2) }).unwrap();
    let rule = |rig: &mut Rig| rig.ok(Op::Rule { type_name: "Note".into(), declared: None });
    for client in [old, reader] {
        assert_eq!(reply(&mut rig, client, count(notes()), &[]), Some(Reply::Count(0)));
    }
    assert!(matches!(
        reply(&mut rig, reader, notify(notes()), &[]),
        Some(Reply::Failed(Failure::Invalid(_)))
    ));
    assert_eq!(rule(&mut rig), Reply::Rule("Note".into(), None));
    assert!(matches!(reply(&mut rig, old, notify(notes()), &[]), Some(Reply::Registered(_))));
    assert_eq!(rule(&mut rig), Reply::Rule("Note".into(), Some(Rule::Unrouted)));
}

#[test]
fn a_sole_server_keeps_the_latest_routing_field() {
    let mut rig = Rig::new();
    rig.engine.allow_format(Format::NEWEST);
    let by = |field: &str| Some(Rule::By(field.into()));
    for (declared, kept) in
        [(by("a"), by("a")), (by("b"), by("b")), (Some(Rule::Unrouted), by("b"))]
    {
        assert_eq!(
            rig.ok(Op::Rule { type_name: "Job".into(), declared }),
            Reply::Rule("Job".into(), kept)
        );
    }
}
