//! What members and operators send, as far as it is ours to parse. The rules of Raft are openraft's.

use super::engine::Live;
use super::input::parts;
use crate::cluster::{Answer, Greeting, OperatorRequest, Pong, Request, Status, Vitals, merge};
use crate::journal::raft::Replica;

/// Decodes each part as each kind of frame, and folds the entries among them into a replica.
pub fn members(input: &[u8]) {
    let (mut replica, mut appends) = (Replica::default(), Vec::new());
    for (_, frame) in parts(input) {
        let _ = postcard::from_bytes::<Greeting>(frame);
        let _ = postcard::from_bytes::<OperatorRequest>(frame);
        let _ = postcard::from_bytes::<(Pong, Vitals)>(frame);
        if let Ok(Answer::Status(status)) = postcard::from_bytes(frame) {
            drop((Status::addresses(&status), serde_json::to_string(&status)));
        }
        match postcard::from_bytes(frame) {
            Ok(Request::Append(append)) => appends.push(append),
            Ok(Request::Snapshot(..)) => parts(input).zip(0..).for_each(|((_, record), number)| {
                let _ =
                    replica.read_record(crate::journal::files::FILE_HEADER as u64 + number, record);
            }),
            _ => {}
        }
    }
    let mut appends = appends.into_iter();
    while let Some(mut append) = appends.next() {
        let _ = merge(&mut append, 1 << 20, || appends.next());
        append.entries.into_iter().for_each(|entry| drop(replica.apply(entry, None)));
    }
    Live::around(replica.stored).use_up();
}
