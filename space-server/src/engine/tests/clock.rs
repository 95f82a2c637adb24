use super::durable::Durable;
use super::rig::*;
use crate::engine::persistence::Format;
use crate::engine::time::ClockOffset;

fn renew_as_kept_alive(rig: &mut Rig, lease: LeaseId, duration: Span) {
    let call = ClientMessage::CallWith(
        RequestId(1 << 40 | lease.serial.0),
        vec![CallOption::KeptAlive],
        Box::new(renew(lease, duration)),
    );
    rig.send(rig.me, call);
}

fn stall(rig: &mut Rig, length: Span) {
    rig.now = rig.now.after(length);
    rig.engine.handle_stall(rig.now, length);
    rig.tick();
}

#[test]
fn a_stall_gives_its_time_back_to_all_that_is_kept_alive_and_to_nothing_else() {
    let mut rig = Rig::new();
    let [kept, dropped, renewed, _plain] =
        [1, 2, 3, 4].map(|id| rig.grant(write(job(id)).lease(ms(1000))).id);
    [kept, dropped].into_iter().for_each(|lease| renew_as_kept_alive(&mut rig, lease, ms(1000)));
    [dropped, renewed].into_iter().for_each(|lease| drop(rig.ok(renew(lease, ms(1000)))));
    let (t, mut listener) =
        (rig.begun(begin().lease(ms(1000))), rig.listen(notify(jobs()).lease(ms(1000))));
    let away = rig.remote(1);
    rig.disconnect(away);

    rig.pass(ms(400));
    stall(&mut rig, ms(60_000));
    rig.pass(ms(599));
    assert_eq!((rig.call(read(jobs())), rig.call(count(jobs()))), (Got(1), Counted(1)));
    assert_eq!((rig.state(&t), rig.heard(&mut listener)), (TransactionState::Active, Some(vec![])));
    assert_eq!(rig.connect(resumption(1)), Ok(away));

    rig.pass(ms(1));
    assert_eq!(
        (rig.drain(), rig.state(&t), rig.heard(&mut listener)),
        (vec![], TransactionState::Aborted, None)
    );
}

#[test]
fn an_option_that_does_not_fit_its_operation_is_refused() {
    let mut rig = Rig::new();
    let key = CallKey { client: rig.me, request: RequestId(1 << 40) };
    rig.send(
        key.client,
        ClientMessage::CallWith(key.request, vec![CallOption::KeptAlive], Box::new(write(job(1)))),
    );
    assert!(
        matches!(rig.poll(key), Failed(Failure::Invalid(cause)) if cause.contains("KeptAlive"))
    );
    assert_eq!(rig.drain(), [0; 0]);
}

#[test]
fn a_step_is_stored_only_once_its_format_is_allowed_and_is_in_snapshots() {
    let (mut space, offset) = (Durable::new(Rig::new()), ClockOffset(5_000_000_000));
    let offset_in = |effects: Vec<_>| {
        let mut stored = Stored::default();
        effects.into_iter().for_each(|effect| stored.apply(effect));
        stored.clock_offset
    };
    space.rig.engine.handle_clock_step(offset);
    assert_eq!(offset_in(space.rig.engine.begin_snapshot().0), None);
    assert_eq!(space.restart().engine.clock_offset(), ClockOffset(0));

    space.rig.engine.handle_clock_step(offset);
    space.rig.engine.allow_format(Format::V2);
    assert_eq!(offset_in(space.rig.engine.begin_snapshot().0), Some(offset));
    assert_eq!(space.restart().engine.clock_offset(), offset);
}
