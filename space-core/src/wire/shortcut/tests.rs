use std::fmt::Debug;

use proptest::prelude::*;

use super::*;
use crate::arrangement::Role;
use crate::wire::frame::parse;
use crate::wire::{CallOption, Message, Retries, WorkerId};
use crate::{RawTemplate, Template};

fn entry() -> RawEntry {
    RawEntry::builder("Job").field("id", &7).payload("text", &"x".repeat(130)).build().unwrap()
}

/// Each with whether the shortcut is to read it.
fn calls(number: u64) -> Vec<(ClientMessage, bool)> {
    let lease = LeaseId { epoch: Epoch(!number), serial: Serial(number) };
    let top = TransactionId::new(SpaceId(number), lease, None);
    let child = TransactionId::new(SpaceId(1), lease, Some(&top));
    let any = || RawTemplate::of_type("Job");
    let mut grouped = any().field("id", &number).__encode().unwrap();
    grouped.arrange(0, Role::Group).unwrap();
    let lookup = |template, action, under| Op::Lookup {
        template,
        action,
        if_exists: number.is_multiple_of(2),
        timeout: Span(number),
        under,
    };
    let encoded = |template: RawTemplate| template.__encode().unwrap();
    let work = Action::Work(Retries { max_attempts: number as u32, backoff: Span(number) });
    let ops = [
        (Op::Write { entry: entry(), lease: Span(number), under: None }, true),
        (Op::Write { entry: entry(), lease: Span::FOREVER, under: Some(top.clone()) }, true),
        (Op::Write { entry: entry(), lease: Span::ZERO, under: Some(child.clone()) }, false),
        (lookup(encoded(any()), Action::Read, None), true),
        (lookup(encoded(any().field("id", &number)), Action::Take, None), true),
        (lookup(encoded(any().field("a", &1).field("b", "c")), work, Some(top.clone())), true),
        (lookup(encoded(any().range("id", 1..=5)), Action::ReadDirty, None), false),
        (lookup(grouped, Action::Take, None), false),
        (Op::Commit { transaction: top, wait: None }, true),
        (Op::Commit { transaction: child, wait: None }, false),
    ];
    let (id, worker) = (RequestId(number), CallOption::Worker { id: WorkerId(3), needs_job: true });
    let both_ways = |(op, is_read): (Op, bool)| {
        let with = ClientMessage::CallWith(id, vec![worker, CallOption::Bell], op.clone().into());
        [(ClientMessage::Call(id, op), is_read), (with, is_read)]
    };
    let acknowledge = ClientMessage::Acknowledge(id, RequestId(!number));
    ops.into_iter().flat_map(both_ways).chain([(acknowledge, true)]).collect()
}

fn replies(number: u64) -> Vec<(ServerMessage, bool)> {
    let id = LeaseId { epoch: Epoch(!number), serial: Serial(number) };
    let replies = [
        Reply::Done,
        Reply::Nothing,
        Reply::Entry(entry()),
        Reply::Written(Grant { id, duration: Span(number) }),
        Reply::Job(entry(), id, number as u32),
    ];
    replies.map(|reply| (ServerMessage::Reply(RequestId(number), reply), true)).into()
}

/// Both ways write the same, and what the shortcut reads, serde reads too, also after damage.
fn check<M: Message + PartialEq + Debug>(messages: Vec<(M, bool)>, damage: &[(usize, u8, u8)]) {
    for (message, is_read) in messages {
        let (mut sent, mut quick, mut plain) = (SentNames::default(), Vec::new(), Vec::new());
        assert!(message.write_by_shortcut(&mut sent, &mut quick));
        append(&message.to_wire(&mut sent), &mut plain);
        assert_eq!(quick, plain, "{message:?}");

        let names = ReceivedNames::of(sent);
        let read = |content: &[u8]| {
            let mut out = Vec::new();
            assert_eq!(usize::from(M::read_by_shortcut(content, &names, &mut out)), out.len());
            out.pop()
        };
        assert_eq!(read(&quick), is_read.then_some(message));
        for &(place, byte, how) in damage {
            let place = place % quick.len().min(40);
            match how {
                0 => quick.insert(place, byte),
                1 => drop(quick.splice(place..=place, [plain[0] | byte | 0x80, 0x80, 0])),
                2 => quick.push(byte),
                _ => quick[place] = byte % 24,
            }
            if let Some(read) = read(&quick) {
                assert_eq!(
                    parse(&quick).and_then(|wire| M::from_wire(wire, &names)).ok(),
                    Some(read)
                );
            }
        }
    }
}

proptest! {
    #[test]
    fn it_agrees_with_serde(
        (bits, shift) in (any::<u64>(), 0..64),
        damage in prop::collection::vec((0..40_usize, any::<u8>(), 0..5_u8), 0..3),
    ) {
        check(calls(bits >> shift), &damage);
        check(replies(bits >> shift), &damage);
    }
}
