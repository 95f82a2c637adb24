//! A server that is far too slow for its clients must still get their work done, at about the same cost.

use std::collections::{BTreeMap, VecDeque};

use space_core::ids::RequestId;

use super::rig::*;
use crate::engine::cost::Budget;

const TAKERS: u8 = 8;
const TAKES: u64 = 1000;
/// As the runtime has it.
const STALL: Span = Span(200_000_000);

/// Clients that answer at once, and an engine whose work takes time.
struct Crowd {
    rig: Rig,
    inboxes: BTreeMap<ClientKey, VecDeque<ClientMessage>>,
    nanos_for_each_unit: u64,
    taken: u64,
}

impl Crowd {
    fn step(&mut self, input: impl FnOnce(&mut Engine, Time)) {
        let (work, second) = (Budget::new(0), self.rig.now.0 / 1_000_000_000);
        input(&mut self.rig.engine, self.rig.now);
        let took = Span((1 + work.spent() as u64) * self.nanos_for_each_unit);
        self.rig.now = self.rig.now.after(took);
        if took > STALL {
            self.rig.engine.handle_stall(self.rig.now, took);
        }
        if self.rig.now.0 / 1_000_000_000 > second {
            self.inboxes.values_mut().for_each(|inbox| inbox.push_back(ClientMessage::Ping));
        }
        for (client, message) in self.rig.engine.poll_output() {
            self.inboxes.entry(client).or_default().push_back(match message {
                ServerMessage::Offer(request) => ClientMessage::Claim(request),
                ServerMessage::Reply(request, reply) => {
                    self.taken += u64::from(matches!(reply, Reply::Entry(_)));
                    ClientMessage::Acknowledge(request, request)
                }
                _ => continue,
            });
        }
    }

    /// Gives each client a turn, and then the timers.
    fn go_round(&mut self) {
        for client in Vec::from_iter(self.inboxes.keys().copied()) {
            let mut inbox = std::mem::take(self.inboxes.get_mut(&client).unwrap());
            if !inbox.is_empty() {
                self.step(|engine, now| _ = engine.handle_messages(now, client, &mut inbox));
            }
            let later = self.inboxes.get_mut(&client).unwrap();
            inbox.append(later);
            *later = inbox;
        }
        self.step(Engine::handle_timeout);
        if self.inboxes.values().all(VecDeque::is_empty) {
            self.rig.now.0 += self.rig.now.until(self.rig.engine.poll_timeout()).0.min(1_000_000);
        }
    }
}

/// The work of giving each waiting take an entry, unless that is more than `most`.
fn work_of_serving_all(nanos_for_each_unit: u64, most: usize) -> Option<usize> {
    let (mut rig, all) = (Rig::new(), u64::from(TAKERS) * TAKES);
    let mut inboxes = BTreeMap::new();
    for number in 1..=TAKERS {
        let client = rig.remote(number);
        (0..TAKES).for_each(|_| _ = rig.start_as(client, take(jobs()).blocking()));
        inboxes.insert(client, VecDeque::new());
    }
    let writes = (1..=all).map(|id| ClientMessage::Call(RequestId(id), write(job(id))));
    inboxes.insert(rig.remote(TAKERS + 1), writes.collect());
    rig.pass(ms(60));
    let (mut crowd, work) =
        (Crowd { rig, inboxes, nanos_for_each_unit, taken: 0 }, Budget::new(most));
    while crowd.taken < all {
        crowd.go_round();
        if work.is_spent() {
            return None;
        }
    }
    Some(work.spent())
}

#[test]
fn waiting_takes_are_all_served_however_slow_the_server_is() {
    let usual = work_of_serving_all(50, usize::MAX).unwrap();
    for slowdown in [200, 1000, 10_000] {
        let work = work_of_serving_all(50 * slowdown, 2 * usual);
        assert!(work.is_some(), "at {slowdown} times as slow, the work is over twice {usual}");
    }
}
