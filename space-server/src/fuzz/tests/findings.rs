//! Inputs that once made a target fail.

use crate::engine::clients::ClientProfile;
use crate::engine::persistence::{Effect, decode_effects, encode_effects};
use crate::engine::tests::rig::*;
use crate::fuzz::engine::Live;

fn lease(serial: u64) -> LeaseId {
    LeaseId { epoch: Epoch(1), serial: Serial(serial) }
}

fn joined(key: u64, id: u8) -> Effect {
    Effect::Joined(
        ClientKey(key),
        ClientProfile { id: ClientId([id; 16]), access: Access::Full, retry_window: Some(ms(1)) },
    )
}

fn added(serial: u64) -> Effect {
    Effect::Added(lease(serial), job(serial), Time::NEVER)
}

fn encoded(effects: &[Effect]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_effects(effects, &mut bytes);
    bytes
}

/// The jobs that are left once a new client has written three of its own, and taken all that it could.
fn left_after_use(effects: &[Effect]) -> usize {
    let mut stored = Stored::default();
    decode_effects(&encoded(effects)).unwrap().into_iter().for_each(|effect| stored.apply(effect));
    let mut live = Live::around(stored);
    live.use_up();
    live.stored().entries.len()
}

#[test]
fn an_entry_that_is_stored_as_delivered_twice_is_removed_once() {
    let call = |request| CallKey { client: ClientKey(1), request: RequestId(request) };
    let deliveries =
        [Effect::Delivered(call(1), Serial(1)), Effect::DeliveredMany(call(2), vec![Serial(1); 2])];
    assert_eq!(
        left_after_use(
            &[&[joined(1, 1), added(1), Effect::Reached(START, Serial(2))], &deliveries[..]]
                .concat()
        ),
        0
    );
}

#[test]
fn no_serial_is_used_again_if_their_count_has_been_lost() {
    assert_eq!(left_after_use(&[added(2), added(7)]), 0);
}

#[test]
fn two_stored_clients_may_have_one_id() {
    assert_eq!(left_after_use(&[joined(1, 1), joined(2, 1), joined(3, 0xfe), joined(4, 0xfe)]), 0);
}

#[test]
fn a_count_that_could_overflow_is_damage() {
    for effect in [Effect::Reached(START, Serial::MAX), added(u64::MAX), joined(u64::MAX, 1)] {
        assert!(decode_effects(&encoded(&[effect])).is_err());
    }
}

#[test]
fn a_stored_time_at_which_everything_would_be_due_for_good_is_refused() {
    let refusal = decode_effects(&encoded(&[Effect::Reached(Time::NEVER, Serial(1))])).unwrap_err();
    assert!(refusal.to_string().contains("no clock"), "{refusal}");
    assert_eq!(left_after_use(&[Effect::Reached(Time::LATEST, Serial(1))]), 0);
}
