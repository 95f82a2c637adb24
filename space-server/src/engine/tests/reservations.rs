use super::durable::Durable;
use super::rig::*;

const RESERVE: Op = Op::Reserve { lease: Span::FOREVER };

fn reserve(rig: &mut Rig, client: ClientKey, lease: Span) -> Vec<TransactionId> {
    let call = rig.start_as(client, Op::Reserve { lease });
    let Some(Reply::Reserved(first)) = rig.replies.remove(&call) else { panic!("no ids came") };
    let serials = (0..RESERVED_IDS).map(|offset| Serial(first.id.serial.0 + offset));
    serials
        .map(|serial| TransactionId::new(RUN.space, LeaseId { serial, ..first.id }, None))
        .collect()
}

fn is_refused(rig: &mut Rig, id: &TransactionId) -> bool {
    matches!(rig.call(write(job(9)).within(id)), Failed(Failure::Transaction(_)))
}

#[test]
fn a_reserved_id_begins_at_its_first_use_by_any_client_and_only_once() {
    let mut rig = Rig::new();
    let holder = rig.remote(1);
    let ids = reserve(&mut rig, holder, Span::FOREVER);
    assert_eq!(rig.engine.stats().transactions, 0);
    assert!(rig.begin().lease().serial > ids.last().unwrap().lease().serial);
    for (id, ending) in ids.iter().zip(ENDINGS) {
        rig.ok(write(job(1)).within(id));
        assert_eq!(rig.state(id), TransactionState::Active);
        rig.ok(ending(id));
        assert!(is_refused(&mut rig, id));
    }
    assert_eq!(rig.drain(), [1]);

    rig.ok(abort(&ids[2]));
    assert!(is_refused(&mut rig, &ids[2]));
    assert_eq!(rig.child(&ids[3]).parent(), Some(ids[3].clone()));
    assert_eq!(rig.call(renew(ids[4].lease(), ms(5))), Done);
}

#[test]
fn its_lease_runs_from_its_first_use() {
    let mut rig = Rig::holding([1]);
    let me = rig.me;
    let id = reserve(&mut rig, me, ms(100)).remove(0);
    rig.pass(ms(1000));
    rig.ok(take(jobs()).within(&id));
    rig.pass(ms(99));
    assert_eq!(rig.call(count(jobs())), Counted(0));
    rig.pass(ms(1));
    assert_eq!(rig.call(count(jobs())), Counted(1));
    assert!(is_refused(&mut rig, &id));
}

#[test]
fn reserved_ids_end_with_their_client_and_with_a_restart() {
    let mut space = Durable::new(Rig::new());
    let rig = &mut space.rig;
    let (leaving, staying) = (rig.remote(1), rig.remote(2));
    let [left, kept] = [leaving, staying].map(|client| reserve(rig, client, Span::FOREVER));
    rig.send(leaving, ClientMessage::Goodbye);
    assert!(is_refused(rig, &left[0]));
    assert!(!is_refused(rig, &kept[0]));

    // The new run may reserve the same serials.
    let rig = space.restart();
    let me = rig.me;
    (0..2).for_each(|_| drop(reserve(rig, me, Span::FOREVER)));
    assert!(left.iter().chain(&kept).all(|id| is_refused(rig, id)));
}

#[test]
fn reserving_takes_at_most_half_the_limit_and_is_bounded_for_each_client() {
    let block = RESERVED_IDS as usize;
    for (limit, blocks) in [(2 * block - 1, 0), (4 * block, 2), (100 * block, 4)] {
        let mut rig = Rig::with(|limits| limits.transactions = limit);
        (0..blocks).for_each(|_| assert_eq!(rig.call(RESERVE), Done));
        assert_eq!(rig.call(RESERVE), Nothing);
    }
    let mut rig = Rig::new();
    let reader = rig.connect(ConnectRequest { access: Access::ReadOnly, ..arrival(1) }).unwrap();
    assert_eq!(rig.call_as(reader, RESERVE), Failed(Failure::ReadOnly));
}

#[test]
fn a_client_that_asks_for_few_ids_gets_sixteen() {
    let mut rig = Rig::new();
    let call = rig.start_with(rig.me, RESERVE, &[CallOption::Few]);
    let Some(Reply::Reserved(first)) = rig.replies.remove(&call) else { panic!("no ids came") };
    assert_eq!(rig.begin().lease().serial.0, first.id.serial.0 + 16);
}

#[test]
fn only_a_reserved_id_that_is_used_counts_against_the_limit() {
    let limit = 4 * RESERVED_IDS as usize;
    let mut rig = Rig::with(|limits| limits.transactions = limit);
    let holder = rig.remote(1);
    let ids = reserve(&mut rig, holder, Span::FOREVER);
    let open: Vec<_> = (0..limit).map(|_| rig.begin()).collect();
    let refusal = || super::rig::limit("transactions", limit);
    assert_eq!(
        [rig.call(begin()), rig.call(write(job(1)).within(&ids[0]))],
        [refusal(), refusal()]
    );
    assert_eq!(rig.call(commit(&ids[1])), Done);
    rig.ok(abort(&open[0]));
    assert_eq!([rig.call(write(job(1)).within(&ids[0])), rig.call(begin())], [Done, refusal()]);
}

#[test]
fn an_id_that_was_never_used_has_aborted_once_its_client_is_gone() {
    let mut rig = Rig::new();
    let (leaving, dying) = (rig.remote(1), rig.remote(2));
    let [left, lost] =
        [leaving, dying].map(|client| reserve(&mut rig, client, Span::FOREVER).remove(7));
    rig.send(leaving, ClientMessage::Goodbye);
    rig.disconnect(dying);
    rig.pass(ms(60_000));
    assert_eq!([rig.state(&left), rig.state(&lost)], [TransactionState::Aborted; 2]);
    assert_eq!(rig.call(commit(&lost)), cannot_commit(AbortCause::ClientGone));
}
