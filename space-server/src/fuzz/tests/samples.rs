//! Well-formed inputs, from which a fuzzer gets past the first checks.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use openraft::{CommittedLeaderId, EntryPayload};

use crate::cluster::Request;
use crate::engine::persistence::encode_effects;
use crate::engine::tests::rig::*;
use crate::engine::tests::rights::all_operations;
use crate::fuzz::engine::{Live, step};
use crate::fuzz::folder::FILES;
use crate::fuzz::input::{STRETCHED, part, parts};
use crate::fuzz::streams::stream;
use crate::fuzz::values::Anything;
use crate::journal::files::{DataFile, FILE_HEADER, RECORD_HEADER};
use crate::journal::raft::{self, LogId, MemberId, Proposal};

pub fn frames<M: Message>(messages: impl IntoIterator<Item = M>) -> Vec<u8> {
    let (mut encoder, mut bytes) = (Encoder::default(), Vec::new());
    messages.into_iter().for_each(|message| encoder.encode(&message, &mut bytes));
    bytes
}

fn numbered(ops: Vec<Op>, first: u64) -> impl Iterator<Item = ClientMessage> {
    ops.into_iter().zip(first..).map(|(op, id)| ClientMessage::Call(RequestId(id), op))
}

pub fn hello(who: u8, token: &str) -> Vec<u8> {
    let hello = Hello {
        token: token.into(),
        client: ClientId([who; 16]),
        resume: false,
        retry_window: ms(1000),
    };
    let introduction = Introduction { knows: Features::KNOWN, ..Introduction::default() };
    part(step::HELLO + who, &hello.encode((who > 0).then_some(&introduction)))
}

pub fn transaction(manager: u64, serial: u64, parent: Option<&TransactionId>) -> TransactionId {
    TransactionId::new(
        SpaceId(manager),
        LeaseId { epoch: Epoch(1), serial: Serial(serial) },
        parent,
    )
}

/// Calls that leave a space with something of everything. The first serial is 1.
fn stories() -> Vec<Vec<Op>> {
    let (top, foreign) = (transaction(1, 1, None), transaction(2, 1, None));
    let (child, many) = (transaction(1, 2, Some(&top)), || (0..12).map(|id| wide(id, [id % 3])));
    let work = Action::Work(Retries { max_attempts: 1, backoff: ms(1) });
    let next = Op::NextEvents { registration: top.lease(), from: 1 };
    let page = Op::NextPage { set: top.lease(), from: Serial::MIN, max: 3, under: None };
    let ledger = ParticipantName::own("ledger").unwrap();
    let join =
        Op::Join { transaction: top.clone(), participants: vec![(ledger.clone(), CrashCount(0))] };
    let demand = Demand { transaction: top.clone(), order: Order::Prepare, is_repeat: false };
    vec![
        vec![
            begin(),
            begin().within(&top),
            write(job(1)).within(&child),
            commit(&child),
            take(jobs()).if_exists(),
            commit(&top),
        ],
        vec![
            begin(),
            write_all(many(), ms(9), ms(1)).within(&top),
            read(jobs().range("id", 3..9)).blocking(),
            commit(&top),
        ],
        vec![
            begin(),
            write_all(many(), Span::FOREVER, Span::ZERO),
            lookup(work, jobs().grouped("f0").highest("id")).within(&top),
            abort(&top),
        ],
        vec![
            register(Interest::Removals, [RawTemplate::any()]),
            write(job(1)).lease(ms(1)),
            update(jobs(), job(2)),
            next,
        ],
        vec![
            register(Interest::Snapshot, [jobs()]),
            write(job(1)),
            Op::OpenView { for_backup: false },
            remove(jobs()),
            page,
        ],
        vec![
            begin(),
            write(job(1)).within(&top),
            join,
            commit(&top),
            Op::Attend { participant: ledger.clone() },
            Op::Answer { participant: ledger, demand, vote: Vote::Prepared },
        ],
        vec![
            write(job(1)),
            take(jobs()).within(&foreign),
            write(job(2)).within(&foreign),
            commit(&foreign),
        ],
    ]
}

pub fn calls() -> Vec<Vec<u8>> {
    let prepare =
        Demand { transaction: transaction(2, 1, None), order: Order::Prepare, is_repeat: false };
    let ending = [
        part(step::QUERY_RESULT, &[1]),
        part(step::DEMAND, &postcard::to_stdvec(&prepare).unwrap()),
        part(step::WAIT, &[20]),
    ]
    .concat();
    let story = |ops| {
        [hello(0, "full"), part(step::MAIN, &frames(numbered(ops, 0))), ending.clone()].concat()
    };
    let mut samples: Vec<_> = stories().into_iter().map(story).collect();
    let scene = frames(numbered(vec![write(job(1)), begin(), begin()], 0));
    for (op, who) in all_operations().into_iter().zip([1, 3, 1, 2].into_iter().cycle()) {
        let options = [
            CallOption::Delay(ms(5)),
            CallOption::IncludingDelayed,
            CallOption::Dirty,
            CallOption::AtLeast,
            CallOption::Snooze(ms(1)),
        ];
        let options = options.into_iter().filter(|option| option.applies_to(&op)).collect();
        let call = ClientMessage::CallWith(RequestId(9), options, op.into());
        let notices = [
            ClientMessage::Abandon(RequestId(9)),
            ClientMessage::Acknowledge(RequestId(0), RequestId(9)),
        ];
        let own = [
            hello(who, ["", "full", "look", "app"][usize::from(who)]),
            part(STRETCHED + step::MAIN + who, &frames([call])),
            part(step::CONTROL + who, &frames(notices)),
        ];
        samples.push([hello(0, "full"), part(step::MAIN, &scene), own.concat()].concat());
    }
    samples
}

pub fn streams() -> Vec<Vec<u8>> {
    let large = RawEntry::builder("Job")
        .payload("bytes", &vec![0_u8; stream::PADDING + 9])
        .build()
        .unwrap();
    let swap = frames([ClientMessage::Call(
        RequestId(0),
        Op::Swap { old: transaction(1, 1, None).lease(), entry: large },
    )]);
    let side = [&1_u64.to_le_bytes(), &swap[..swap.len() - stream::PADDING]].concat();
    let marker = |marker: Marker| {
        let mut bytes = Vec::new();
        marker.encode(&mut bytes);
        bytes
    };
    let inputs = [
        [
            part(stream::MAIN, &frames([ClientMessage::Expect(RequestId(0))])),
            part(stream::SIDE + 1, &side),
        ]
        .concat(),
        [
            part(stream::MAIN, &marker(Marker::After(1))),
            part(stream::CONTROL, &marker(Marker::Skip(RequestId(1), 2))),
            part(stream::CONTROL, &frames([ClientMessage::Ping])),
            part(stream::MAIN, &frames(numbered(vec![write(job(1)), take(jobs())], 0))),
        ]
        .concat(),
        part(stream::SIDE, &side),
    ];
    inputs
        .into_iter()
        .flat_map(|input| [0, 1].map(|protocol| [&[protocol], &input[..]].concat()))
        .collect()
}

pub fn replies() -> Vec<Vec<u8>> {
    let reply = |op| {
        let mut rig = Rig::holding(0..3);
        let key = rig.start(op);
        let reply = rig.replies.remove(&key).map(|reply| ServerMessage::Reply(key.request, reply));
        frames(
            [ServerMessage::Welcome(rig.engine.welcome()), ServerMessage::Census(1)]
                .into_iter()
                .chain(reply),
        )
    };
    all_operations().into_iter().map(reply).collect()
}

pub fn values() -> Vec<Vec<u8>> {
    let text =
        Anything::Texts { letter: 'é', text: "2030-01-31T12:00:00Z".into(), bytes: vec![1, 2] };
    let id = transaction(1, 2, Some(&transaction(1, 1, None)));
    let values = [
        Anything::Numbers(1, -300, u64::MAX, i128::MIN, 0.1, 1e300),
        Anything::Times(SystemTime::UNIX_EPOCH, Duration::MAX),
        Anything::Ids(id.clone(), space_core::LeaseId::__new(id.lease())),
        Anything::Entry(job(1)),
        Anything::Json(serde_json::json!({ "$bytes": [null, true, 0.5, { "$map": 1 }] })),
        Anything::Map(BTreeMap::from([(
            (true, -1),
            Some(Anything::List(vec![Anything::Unit, text])),
        )])),
    ];
    let encoded = |value| {
        let mut bytes = Vec::new();
        space_core::codec::encode(&value, &mut bytes).unwrap();
        bytes
    };
    values.into_iter().map(encoded).collect()
}

/// What each story stores.
fn histories() -> impl Iterator<Item = Vec<u8>> {
    calls().into_iter().take(stories().len()).map(|input| {
        let (mut live, mut bytes) = (Live::new(), Vec::new());
        parts(&input).for_each(|(kind, content)| live.step(kind, content));
        encode_effects(&live.stored().clone().into_effects().collect::<Vec<_>>(), &mut bytes);
        bytes
    })
}

pub fn folders() -> Vec<Vec<u8>> {
    let fixture = |name| {
        let (folder, mut input) =
            (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats").join(name), Vec::new());
        for (kind, file) in
            (0..).zip(FILES.map(|file: DataFile| std::fs::read(folder.join(file.to_string()))))
        {
            let mut rest = file.as_ref().map_or(&[][..], |bytes| &bytes[FILE_HEADER..]);
            while let Some((header, after)) = rest.split_at_checked(RECORD_HEADER) {
                let content;
                (content, rest) =
                    after.split_at(usize::from_le_bytes(header[8..16].try_into().unwrap()));
                input.extend(part(kind, content));
            }
        }
        input
    };
    let fixtures =
        ["1", "1-member", "2", "2-member", "2-listener", "2-tokens", "2-partition"].map(fixture);
    histories().map(|effects| part(STRETCHED, &effects)).chain(fixtures).collect()
}

pub fn members() -> Vec<Vec<u8>> {
    let id = |index| LogId::new(CommittedLeaderId::new(1, MemberId(1)), index);
    let (vote, membership) = (
        raft::Vote::new_committed(1, MemberId(1)),
        raft::Membership::new(vec![[MemberId(1)].into()], ()),
    );
    let frame = |request: Request| part(0, &postcard::to_stdvec(&request).unwrap());
    let append = |index: u64, payload| {
        let entries = vec![raft::Entry { log_id: id(index), payload }];
        frame(Request::Append(openraft::raft::AppendEntriesRequest {
            vote,
            prev_log_id: Some(id(index - 1)),
            entries,
            leader_commit: None,
        }))
    };
    let history = |effects: Vec<u8>| {
        let piece = |number, bytes: &[u8]| {
            EntryPayload::Normal(Proposal::Piece {
                leadership: 2,
                number,
                is_last: number == 1,
                bytes: bytes.to_vec().into(),
            })
        };
        let payloads = [
            EntryPayload::Membership(membership.clone()),
            EntryPayload::Normal(Proposal::Claim),
            piece(0, &effects[..9]),
            piece(1, &effects[9..]),
        ];
        (1..).zip(payloads).flat_map(|(index, payload)| append(index, payload)).collect()
    };
    histories()
        .map(history)
        .chain([frame(Request::TakeOver(vote)), frame(Request::Snapshot(vote, Default::default()))])
        .collect()
}

pub fn urls() -> Vec<Vec<u8>> {
    let pinned = format!("space://token@[::1]:7400,host.test,127.0.0.1:1?pin={}", "ab".repeat(32));
    [&*pinned, "space://a-b@localhost/", "18843c5aa0b1c2d3-7", "read,take:mail.*,Job"]
        .map(Vec::from)
        .into()
}

pub fn files() -> Vec<Vec<u8>> {
    let files: [&[u8]; 8] = [
        br#"{"type":"T","tags":["W"],"fields":{"a":1,"d":{"$bytes":"aGk="}},"payload":["d"],"expires":"2030-01-31T12:00:00+01:00","attempts":1}"#,
        br#"[{"a":"7","b":1,"c":[[1,2]],"e":{"$map":[[1,{"$float":"NaN"}]]}},{"b":1e3,"e":"\u00e9"}]"#,
        b"\xff\xfea\0,\0b\0\n\x001\0,\x002\0",
        b"Title;;\r\n;;\r\na;b;e\r\n1;1.234,5;\"Zo\xeb \"\"x\"\"\"\r\n2;n/a;=\"007\"\r\n",
        b"sep=|\na|b|c\n1|-0.5e3|[[1,2]]\n",
        b"a\tb\n\"x\" y\tTRUE\n",
        b"a=1..=7",
        b"c=2030-01-31T12:00:00Z..",
    ];
    files
        .into_iter()
        .flat_map(|file| [0, 2, 3, 6].map(|choice| [&[choice], file].concat()))
        .collect()
}

pub fn certificates() -> Vec<Vec<u8>> {
    let rcgen::CertifiedKey { cert, signing_key: key } =
        rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let forms = [
        (cert.pem().into(), key.serialize_pem().into()),
        (cert.der().to_vec(), key.serialize_der()),
    ];
    forms.map(|(chain, key): (Vec<u8>, Vec<u8>)| [part(0, &chain), part(0, &key)].concat()).into()
}
