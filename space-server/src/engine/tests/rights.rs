//! Every operation with every right.

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;

use super::rig::*;
use super::tokens::{connect_with, definition, with_tokens};

const VERBS: [Verb; 3] = [Verb::Read, Verb::Write, Verb::Take];

#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    /// On the type `Job`.
    All(&'static [Verb]),
    /// A token that may not even read the type is told that there is no such lease.
    Lease(&'static [Verb]),
    ReadingEverything,
    FullToken,
}

const READ: Needs = Needs::All(&[Verb::Read]);
const WRITE: Needs = Needs::All(&[Verb::Write]);
const TAKE: Needs = Needs::All(&[Verb::Take]);

/// What a call can refer to.
struct Scene {
    job: LeaseId,
    own: TransactionId,
    strangers: TransactionId,
}

/// Each operation, what a named token needs for it, and whether the read-only token will do.
fn rows(Scene { job: lease, own, strangers }: &Scene) -> Vec<(Op, Needs, bool)> {
    let (template, lease) = (jobs().__encode().unwrap(), *lease);
    let participant = ParticipantName::own("ledger").unwrap();
    let join = |transaction: &TransactionId, name: &ParticipantName| Op::Join {
        transaction: transaction.clone(),
        participants: vec![(name.clone(), CrashCount(0))],
    };
    let demand = Demand { transaction: own.clone(), order: Order::Prepare, is_repeat: false };
    let blame = Op::Blame { error: String::new(), is_final: false, under: None };
    let saved = Saved { entry: job(2), expires: Span::FOREVER, due: None, attempts: 0 };
    let work = Action::Work(Retries { max_attempts: 1, backoff: ms(1) });
    let peer = ParticipantName::Space(SpaceId(2));
    let mut rows = vec![
        (write(job(2)), WRITE, false),
        (write_all([job(2)], Span::FOREVER, Span::ZERO), WRITE, false),
        (Op::Restore { entries: vec![saved], under: None }, WRITE, false),
        (
            write_unless(Unless::Exists, only(2), job(2)),
            Needs::All(&[Verb::Write, Verb::Read]),
            false,
        ),
        (update(jobs(), job(2)), Needs::All(&[Verb::Write, Verb::Take]), false),
        (take(jobs()), TAKE, false),
        (lookup(work, jobs()).within(own), TAKE, false),
        (lookup_any(Action::Read, [only(1), only(2)]), READ, true),
        (lookup_any(Action::Take, [only(1), only(2)]), TAKE, false),
        (take_many([jobs()], 2), TAKE, false),
        (remove(jobs()), TAKE, false),
        (count(jobs()), READ, true),
        (Op::Scan { template, view: None, from: Serial::MIN, max: 1 }, READ, true),
        (Op::NextEvents { registration: lease, from: 1 }, Needs::Nothing, true),
        (Op::NextPage { set: lease, from: Serial::MIN, max: 1, under: None }, Needs::Nothing, true),
        (renew(lease, ms(1)), Needs::Lease(&[Verb::Write, Verb::Take]), false),
        (
            Op::Swap { old: lease, entry: RawEntry::builder("Own").build().unwrap() },
            Needs::Lease(&[Verb::Take]),
            false,
        ),
        (Op::Swap { old: own.lease(), entry: job(2) }, WRITE, false),
        (Op::Attest { census: 0, leases: vec![lease] }, Needs::Nothing, true),
        (Op::Now, Needs::Nothing, true),
        (Op::Rule { type_name: "Job".into(), declared: None }, Needs::Nothing, true),
        (
            Op::Waits { partition: space_core::routing::PartitionIndex::HOME, waits: Vec::new() },
            Needs::FullToken,
            false,
        ),
        (Op::BreakDeadlock { cycle: vec![strangers.clone()] }, Needs::FullToken, false),
        (
            Op::Relocate(space_core::routing::Partition {
                space: space_core::SpaceId(1),
                addresses: Vec::new(),
            }),
            Needs::FullToken,
            false,
        ),
        (Op::HoldCommits { hold: ms(1) }, Needs::FullToken, false),
        (begin(), Needs::Nothing, false),
        (Op::Reserve { lease: ms(1000) }, Needs::Nothing, false),
        (Op::State { transaction: strangers.clone() }, Needs::Nothing, false),
        (Op::Attend { participant: participant.clone() }, Needs::Nothing, false),
        (
            Op::Answer {
                participant: participant.clone(),
                demand: demand.clone(),
                vote: Vote::Aborted,
            },
            Needs::Nothing,
            false,
        ),
        (Op::Attend { participant: peer.clone() }, Needs::FullToken, false),
        (
            Op::Answer { participant: peer.clone(), demand, vote: Vote::Aborted },
            Needs::FullToken,
            false,
        ),
        (join(own, &peer), Needs::FullToken, false),
        (Op::InDoubt, Needs::ReadingEverything, true),
        (Op::Inspect(Topic::Overview), Needs::ReadingEverything, true),
        (Op::Inspect(Topic::Tokens), Needs::FullToken, false),
        (Op::OpenView { for_backup: false }, Needs::Nothing, true),
        (Op::OpenView { for_backup: true }, Needs::FullToken, false),
        (Op::Force { transaction: own.clone(), verdict: Verdict::Abort }, Needs::FullToken, false),
        (
            Op::Rotate { access: Access::Full, token: Secret("new".into()), grace: ms(0) },
            Needs::FullToken,
            false,
        ),
        (Op::CreateToken(definition("new", &["read:Own"])), Needs::FullToken, false),
        (Op::RevokeToken { name: "new".into() }, Needs::FullToken, false),
    ];
    for (transaction, needs) in [(own, Needs::Nothing), (strangers, Needs::FullToken)] {
        let own_write = write(RawEntry::builder("Own").build().unwrap());
        let under = [begin(), blame.clone(), own_write].map(|op| op.within(transaction));
        let about = [commit(transaction), abort(transaction), join(transaction, &participant)];
        rows.extend(under.into_iter().chain(about).map(|op| (op, needs, false)));
    }
    let reads = [Action::Read, Action::ReadCommitted, Action::ReadDirty];
    rows.extend(reads.map(|action| (lookup(action, jobs()), READ, true)));
    rows.push((lookup(Action::ReadExclusive, jobs()).within(own), READ, false));
    let interests = {
        use Interest::*;
        [Writes, Visibility, Availability, Contents, Removals, Snapshot]
    };
    rows.extend(interests.map(|interest| (register(interest, [jobs()]), READ, true)));
    let topics = [
        Topic::Limits,
        Topic::Types,
        Topic::Waits,
        Topic::Transactions,
        Topic::Transaction(own.to_string()),
    ];
    rows.extend(topics.map(|topic| (Op::Inspect(topic), Needs::Nothing, true)));
    rows
}

fn set_scene(rig: &mut Rig, client: ClientKey) -> Scene {
    let (job, strangers, begun) =
        (rig.grant(write(job(1))).id, rig.begin(), rig.start_as(client, begin()));
    // The read-only token has no transactions.
    let own =
        if let Some(Reply::Begun(id, _)) = rig.replies.remove(&begun) { id } else { rig.begin() };
    Scene { job, own, strangers }
}

fn all_rows() -> Vec<(Op, Needs, bool)> {
    let mut rig = with_tokens();
    let me = rig.me;
    rows(&set_scene(&mut rig, me))
}

pub fn all_operations() -> Vec<Op> {
    all_rows().into_iter().map(|(op, ..)| op).collect()
}

/// Makes one row's call in a space of its own. Also says whether the space was left as it was.
fn try_row(row: usize, connect: impl FnOnce(&mut Rig) -> ClientKey) -> (Is, bool) {
    let mut rig = with_tokens();
    let client = connect(&mut rig);
    let scene = set_scene(&mut rig, client);
    let before = (rig.engine.poll_effects(), rig.engine.stats()).1;
    let result = rig.call_as(client, rows(&scene).swap_remove(row).0);
    let is_untouched =
        rig.engine.stats() == before && rig.call(read(only(1)).timeout(Span::ZERO)) == Got(1);
    (result, is_untouched)
}

/// serde lists an enum's variants when it is given another.
fn variants<T: DeserializeOwned + std::fmt::Debug>() -> BTreeSet<String> {
    let error = serde_json::from_str::<T>(r#""?""#).unwrap_err().to_string();
    let names: BTreeSet<_> = error.split('`').skip(3).step_by(2).map(str::to_owned).collect();
    assert!(names.len() > 1, "{error}");
    names
}

fn variant(value: &impl std::fmt::Debug) -> String {
    format!("{value:?}").chars().take_while(char::is_ascii_alphanumeric).collect()
}

#[test]
fn every_operation_has_a_row() {
    let ops = all_operations();
    let covered =
        |part: fn(&Op) -> Option<String>| ops.iter().filter_map(part).collect::<BTreeSet<_>>();
    assert_eq!(covered(|op| Some(variant(op))), variants::<Op<(), ()>>());
    assert_eq!(covered(|op| op.action().as_ref().map(variant)), variants::<Action>());
    let topic = |op: &Op| if let Op::Inspect(topic) = op { Some(variant(topic)) } else { None };
    assert_eq!(covered(topic), variants::<Topic>());
    let interest = |op: &Op| {
        if let Op::Register { interest, .. } = op { Some(variant(interest)) } else { None }
    };
    assert_eq!(covered(interest), variants::<Interest>());
}

#[test]
fn a_named_token_can_do_just_what_its_rights_say() {
    let patterns = [
        ("Job", true),
        ("J*", true),
        ("*", true),
        ("Jo", false),
        ("Jobs*", false),
        ("Work", false),
    ];
    for (row, (op, needs, _)) in all_rows().into_iter().enumerate() {
        for ((pattern, fits), set) in
            patterns.into_iter().flat_map(|one| (0..8).map(move |set| (one, set)))
        {
            let verbs: Vec<_> =
                (0..3).filter(|bit| set >> bit & 1 == 1).map(|bit| VERBS[bit]).collect();
            let rights: Vec<_> = verbs.iter().map(|verb| format!("{verb}:{pattern}")).collect();
            let rights: Vec<_> = rights.iter().map(String::as_str).chain(["write:Own"]).collect();
            let has = |verb: &Verb| {
                fits && (verbs.contains(verb) || *verb == Verb::Read && verbs.contains(&Verb::Take))
            };
            let refusal = match needs {
                Needs::Nothing => None,
                Needs::All(all) => {
                    all.iter().find(|verb| !has(verb)).map(|verb| format!("`{verb}:Job`"))
                }
                Needs::Lease(any) => (!any.iter().any(has)).then(|| format!("`{}:Job`", any[0])),
                Needs::ReadingEverything => {
                    (!has(&Verb::Read) || pattern != "*").then(|| "`read:*`".to_owned())
                }
                Needs::FullToken => Some("full token".to_owned()),
            };
            let (result, is_untouched) = try_row(row, |rig| connect_with(rig, "app", &rights));
            let is_right = match (&refusal, &result) {
                (Some(_), result) if matches!(needs, Needs::Lease(_)) && !has(&Verb::Read) => {
                    is_untouched && matches!(result, Nothing | Failed(Failure::UnknownLease))
                }
                (Some(words), Failed(Failure::Forbidden(cause))) => {
                    is_untouched && cause.contains(words)
                }
                (Some(_), _) => false,
                (None, result) => *result == try_row(row, |rig| rig.remote(1)).0,
            };
            assert!(
                is_right,
                "{op:?} with {rights:?} gave {result:?}, and should be refused: {refusal:?}"
            );
        }
    }
}

#[test]
fn the_full_token_can_do_everything_and_the_read_only_token_changes_nothing() {
    for (row, (op, _, is_read_only)) in all_rows().into_iter().enumerate() {
        let (full, _) = try_row(row, |rig| rig.remote(1));
        assert!(!matches!(full, Failed(Failure::ReadOnly | Failure::Forbidden(_))), "{op:?}");
        let reader = ConnectRequest { access: Access::ReadOnly, ..arrival(1) };
        let (result, _) = try_row(row, |rig| rig.connect(reader).unwrap());
        assert_eq!(result, if is_read_only { full } else { Failed(Failure::ReadOnly) }, "{op:?}");
    }
}
