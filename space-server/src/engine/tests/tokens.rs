//! What a named token can learn, and whose transactions it can use.

use space_core::transaction_key::KeySeed;

use super::durable::Durable;
use super::rig::*;
use crate::engine::clients::digest_of;

pub fn with_tokens() -> Rig {
    let mut rig = Rig::new();
    rig.engine.allow_format(Format::NEWEST);
    rig
}

/// Its secret is its name.
pub fn definition(name: &str, rights: &[&str]) -> Box<TokenDefinition> {
    let rights = rights.iter().flat_map(|text| Right::parse_all(text).unwrap()).collect();
    Box::new(TokenDefinition { name: name.to_owned(), digest: digest_of(name), rights })
}

pub fn connect_with(rig: &mut Rig, name: &str, rights: &[&str]) -> ClientKey {
    rig.ok(Op::CreateToken(definition(name, rights)));
    let access = rig.engine.credentials().check(name, rig.now).unwrap();
    let client = rig.connect(ConnectRequest { access, ..arrival(name.as_bytes()[0]) }).unwrap();
    introduce(rig, client);
    client
}

const SEED: KeySeed = KeySeed([7; 16]);

fn introduce(rig: &mut Rig, client: ClientKey) {
    rig.engine.introduce(
        client,
        Introduction { knows: Features::KNOWN, name: None, key_seed: Some(SEED) },
    );
}

fn secret(id: u64) -> RawEntry {
    RawEntry::builder("Secret").tag("Work").field("id", &id).build().unwrap()
}

fn letter(job: RawEntry) -> RawEntry {
    space_core::Writable::to_raw(&DeadLetter::new(job, 1, "failed".into())).unwrap()
}

fn letters() -> RawTemplate {
    RawTemplate::of_type(DeadLetter::NAME)
}

fn is_forbidden(result: &Is) -> bool {
    matches!(result, Failed(Failure::Forbidden(_)))
}

/// All that a token which may do anything with jobs is told, in a space with or without other entries.
fn all_that_is_told(
    has_secrets: bool,
    template: &RawTemplate,
    op: fn(RawTemplate) -> Op,
) -> Vec<String> {
    let mut rig = with_tokens();
    let app = connect_with(&mut rig, "app", &["read,write,take:Job,space.*"]);
    let (holder, mut told) = (rig.begin(), Vec::new());
    let hide = |rig: &mut Rig, first: u64| {
        if has_secrets {
            let some = [secret(first), secret(5), letter(secret(first)), letter(secret(5))];
            rig.finish_all(some.clone().map(write));
            rig.finish_all(some.map(|entry| write(entry).within(&holder)));
            rig.ok(take(RawTemplate::of_type("Secret").field("id", &first)));
            rig.start(take(RawTemplate::of_type("Secret").field("id", &99)).blocking());
        }
    };
    let mut note = |rig: &mut Rig, key: CallKey| {
        let reply = match rig.replies.remove(&key) {
            Some(Reply::Registered(Grant { id, .. })) => {
                hide(rig, 3);
                rig.finish_all([write(job(6)), take(only(6))]);
                let next = [
                    Op::NextEvents { registration: id, from: 1 },
                    Op::NextPage { set: id, from: Serial::MIN, max: 99, under: None },
                ];
                let keys = next.map(|op| rig.start_as(app, op));
                format!("{:?}", keys.map(|key| rig.replies.remove(&key)))
            }
            Some(Reply::Rows(rows, next)) => {
                format!("{:?}", (rows.iter().map(|row| &row.saved).collect::<Vec<_>>(), next))
            }
            Some(Reply::Viewing(_, entries, _)) => entries.to_string(),
            Some(Reply::Updated(old, _)) => format!("{old:?}"),
            Some(Reply::Written(_)) => "written".to_owned(),
            other => format!("{other:?}"),
        };
        told.push(reply);
    };
    hide(&mut rig, 1);
    let early = rig.start_as(app, op(template.clone()));
    note(&mut rig, early);
    hide(&mut rig, 2);
    note(&mut rig, early);
    rig.finish_all([write(job(5)), write(job(5)), write(letter(job(5))), write(letter(job(5)))]);
    note(&mut rig, early);
    let late = rig.start_as(app, op(template.clone()));
    note(&mut rig, late);
    told
}

#[test]
fn a_token_is_told_the_same_whether_or_not_there_are_entries_of_other_types() {
    let work = || RawTemplate::tagged("Work");
    let templates = [
        RawTemplate::any(),
        RawTemplate::any().field("id", &5),
        RawTemplate::any().range("attempts", 0..9),
        RawTemplate::any().lowest("id"),
        work(),
        work().range("id", 0..9),
        work().grouped("id"),
        letters(),
        letters().field("type_name", "Secret"),
        letters().field("error", "failed").range("attempts", 1..),
        letters().highest("attempts"),
    ];
    let ops: [fn(RawTemplate) -> Op; 15] = [
        |template| read(template).blocking(),
        |template| take(template).if_exists(),
        |template| lookup(Action::ReadDirty, template).blocking(),
        |template| lookup_any(Action::Take, [template, only(8)]).blocking(),
        |template| take_many([template], 9).blocking(),
        |template| update(template, job(7)).blocking(),
        |template| write_unless(Unless::Exists, template, job(5)),
        count,
        remove,
        notify,
        |template| register(Interest::Removals, [template]),
        |template| register(Interest::Snapshot, [template]),
        |template| Op::Scan {
            template: template.__encode().unwrap(),
            view: None,
            from: Serial::MIN,
            max: 9,
        },
        |_| Op::OpenView { for_backup: false },
        |_| Op::Inspect(Topic::Types),
    ];
    let reports: [fn(RawTemplate) -> Op; 2] =
        [|_| Op::Inspect(Topic::Waits), |_| Op::Inspect(Topic::Transactions)];
    for (template, op) in
        templates.iter().flat_map(|one| ops.iter().chain(&reports).map(move |op| (one, *op)))
    {
        let [with, without] =
            [true, false].map(|has_secrets| all_that_is_told(has_secrets, template, op));
        assert_eq!(with, without, "{:?}", op(template.clone()));
    }
}

#[test]
fn a_dead_letter_goes_by_the_rights_on_its_job() {
    let mut rig = with_tokens();
    let app = connect_with(&mut rig, "app", &["take,write:Job"]);
    let hidden = rig.grant(write(letter(secret(1)))).id;
    assert_eq!(rig.call_as(app, write(letter(job(2)))), Done);
    let mut forged = DeadLetter::new(secret(3), 1, String::new());
    forged.type_name = "Job".into();
    for entry in
        [letter(secret(3)), space_core::Writable::to_raw(&forged).unwrap(), letter(letter(job(3)))]
    {
        assert!(is_forbidden(&rig.call_as(app, write(entry))));
    }
    assert_eq!(rig.call_as(app, renew(hidden, Span::ZERO)), Failed(Failure::UnknownLease));
    assert_eq!(rig.call_as(app, count(letters())), Counted(1));
    assert_eq!(rig.call_as(app, take(letters())), Got(DEAD + 2));
    assert_eq!(rig.drain(), [DEAD + 1]);
}

#[test]
fn a_hidden_entry_holds_up_no_group_but_one_that_may_be_read_does() {
    for (rights, result) in [(&["take:Job"][..], Got(1)), (&["take:Job", "read:Secret"], Nothing)] {
        let mut rig = with_tokens();
        let app = connect_with(&mut rig, "app", rights);
        rig.finish_all([write(secret(1)), write(job(1))]);
        let begun = rig.start_as(app, begin());
        let Some(Reply::Begun(own, _)) = rig.replies.remove(&begun) else { panic!("none began") };
        let in_turn = take(RawTemplate::tagged("Work").grouped("id")).within(&own);
        assert_eq!(rig.call_as(app, in_turn.timeout(Span::ZERO)), result);
    }
}

#[test]
fn only_its_own_key_opens_a_transaction_be_it_open_or_reserved() {
    let mut rig = with_tokens();
    let (app, me) = (connect_with(&mut rig, "app", &["write:Job"]), rig.me);
    introduce(&mut rig, me);
    let Reply::Reserved(reserved) = rig.ok(Op::Reserve { lease: ms(1000) }) else { panic!("none") };
    let (reserved, open, other) =
        (TransactionId::new(RUN.space, reserved.id, None), rig.begin(), rig.begin());
    let key = |id: &TransactionId| [CallOption::Key(SEED.key_of(id.lease()))];
    for id in [&reserved, &open] {
        let before = rig.engine.stats().transactions;
        let false_child =
            TransactionId::new(RUN.space, LeaseId { serial: Serial(9999), ..id.lease() }, Some(id));
        for op in [abort(id), commit(id), write(job(1)).within(id), abort(&false_child)] {
            let tried =
                [rig.start_with(app, op.clone(), &[]), rig.start_with(app, op, &key(&other))];
            assert!(tried.iter().all(|key| matches!(rig.poll(*key), Failed(_))));
        }
        assert_eq!(rig.call_as(app, renew(id.lease(), Span::ZERO)), Failed(Failure::UnknownLease));
        assert_eq!(rig.engine.stats().transactions, before);
        for op in [write(job(1)).within(id), commit(id)] {
            let given = rig.start_with(app, op, &key(id));
            assert_eq!(rig.poll(given), Done);
        }
        assert_eq!(rig.drain(), [1]);
    }
}

#[test]
fn a_tokens_own_transaction_is_no_way_in_to_another_as_its_false_ancestor() {
    let mut rig = with_tokens();
    let (app, victim) = (connect_with(&mut rig, "app", &["write:Job"]), rig.begin());
    let reserving = rig.start_as(app, Op::Reserve { lease: ms(1000) });
    let Some(Reply::Reserved(Grant { id, .. })) = rig.replies.remove(&reserving) else {
        panic!("none")
    };
    let own = TransactionId::new(RUN.space, id, None);
    let forged = TransactionId::new(RUN.space, victim.lease(), Some(&own));
    for _reserved_and_then_open in 0..2 {
        for op in [abort(&forged), commit(&forged), write(job(1)).within(&forged)] {
            assert!(is_forbidden(&rig.call_as(app, op)));
        }
        assert_eq!(rig.call_as(app, write(job(1)).within(&own)), Done);
    }
    assert_eq!(rig.state(&victim), TransactionState::Active);
}

#[test]
fn a_token_cannot_fetch_the_demands_of_another_tokens_participant() {
    let mut rig = with_tokens();
    let (app, transaction) = (connect_with(&mut rig, "app", &["write:Job"]), rig.begin());
    let participant = ParticipantName::own("ledger").unwrap();
    rig.ok(Op::Join {
        transaction: transaction.clone(),
        participants: vec![(participant.clone(), CrashCount(0))],
    });
    let committing = rig.block(commit(&transaction));
    assert_eq!(rig.call_as(app, Op::Attend { participant: participant.clone() }), Waiting);
    let demand = Demand { transaction, order: Order::PrepareAndCommit, is_repeat: false };
    let answer =
        |vote| Op::Answer { participant: participant.clone(), demand: demand.clone(), vote };
    rig.call_as(app, answer(Vote::Aborted));
    rig.ok(answer(Vote::Committed));
    assert_eq!(rig.poll(committing), Done);
}

#[test]
fn a_revoked_token_stops_at_once_and_can_still_give_back() {
    let mut rig = with_tokens();
    let app = connect_with(&mut rig, "app", &["take:Job"]);
    rig.ok(write(job(1)));
    let (taken, blocked) =
        (rig.start_as(app, take(jobs())), rig.start_as(app, take(jobs()).blocking()));
    assert_eq!(rig.call(Op::RevokeToken { name: "app".into() }), Done);
    assert!(is_forbidden(&rig.poll(blocked)));
    // A new token of the same name is another.
    rig.ok(Op::CreateToken(definition("app", &["take:Job"])));
    assert!(is_forbidden(&rig.call_as(app, count(jobs()))));
    rig.abandon(taken);
    assert_eq!(rig.drain(), [1]);
}

#[test]
fn tokens_their_revocations_and_their_narrowed_listeners_outlast_a_restart() {
    let mut space = Durable::new(with_tokens());
    let app = connect_with(&mut space.rig, "app", &["read:Job"]);
    connect_with(&mut space.rig, "gone", &["read:Job"]);
    space.rig.ok(Op::RevokeToken { name: "gone".into() });
    let listening = space.rig.start_as(app, notify(RawTemplate::any()));
    let Some(Reply::Registered(Grant { id, .. })) = space.rig.replies.remove(&listening) else {
        panic!("none")
    };
    let rig = space.restart();
    assert_eq!(rig.engine.credentials().check("gone", rig.now), None);
    let access = rig.engine.credentials().check("app", rig.now).unwrap();
    assert_eq!(rig.connect(ConnectRequest { access, ..resumption(b'a') }), Ok(app));
    rig.finish_all([write(secret(1)), write(job(2))]);
    let next = rig.start_as(app, Op::NextEvents { registration: id, from: 1 });
    assert!(
        matches!(&rig.replies[&next], Reply::Events(_, events) if events.iter().map(event_id).eq([2]))
    );
    // This connection has not said that it knows the failure, as one of release 1 would not.
    let Failed(Failure::Invalid(cause)) = rig.call_as(app, take(jobs())) else {
        panic!("it was not refused")
    };
    assert_eq!(cause, "not authorized: the token `app` lacks the right `take:Job`");
}

#[test]
fn no_token_is_created_while_a_member_could_not_read_it() {
    let refusal = Rig::new().call(Op::CreateToken(definition("app", &["read:Job"])));
    assert!(matches!(refusal, Failed(Failure::Invalid(cause)) if cause.contains("upgraded")));
}
