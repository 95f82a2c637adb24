//! Values, URLs, files, and what a server says to a client.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use space_client::SpaceUrl;
use space_client::session::Session;
use space_core::codec::{decode, encode, validate};
use space_core::interval::Rank;
use space_core::times::TimeScale;
use space_core::wire::{Decoder, Reply, ServerMessage};
use space_core::{DeadLetter, Entry, LeaseId, RawEntry, TransactionId};

use super::engine::limits;
use super::input::parts;
use crate::engine::reports::{
    EntryLimits, Oldest, Overview, TransactionReport, TypeReport, WaitReport,
};
use crate::import::{Import, Settings};
use crate::json::{Schema, json_fields, tame};
use crate::net::CertificateFiles;

/// One of each thing that serde has.
#[derive(Debug, Serialize, Deserialize)]
pub enum Anything {
    Unit,
    Numbers(u8, i16, u64, i128, f32, f64),
    Texts { letter: char, text: String, bytes: Vec<u8> },
    Times(SystemTime, Duration),
    Ids(TransactionId, LeaseId),
    Entry(RawEntry),
    Json(serde_json::Value),
    Map(BTreeMap<(bool, i8), Option<Anything>>),
    List(Vec<Anything>),
}

/// What is valid comes back from JSON with the same bytes, and what decodes can be encoded again.
pub fn codec(input: &[u8]) {
    let mut again = Vec::new();
    if decode::<Anything>(input).is_ok_and(|value| encode(&value, &mut again).is_ok()) {
        validate(&again).expect("the encoder writes only what is valid");
    }
    drop((Rank::of(input), TimeScale::Instants.nanos(input), TimeScale::Durations.nanos(input)));
    let Ok(entry) = RawEntry::builder("T").push_encoded("f", false, input).build() else { return };
    let record = format!(r#"{{"type":"T","tags":[],"fields":{}}}"#, tame(&json_fields(&entry)));
    let mut import =
        Import::open(record.as_bytes(), Path::new("-"), Settings::default(), Schema::default());
    let imported = import.as_mut().map_err(|cause| cause.clone()).and_then(Import::next);
    assert!(
        matches!(&imported, Ok(Some((_, saved))) if saved.entry == entry),
        "{entry:?} gives {imported:?}"
    );
}

/// A URL that parses is shown as one that parses to the same.
pub fn url(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    match text.parse::<SpaceUrl>() {
        Ok(url) => assert!(url.to_string().parse() == Ok(url), "{text:?}"),
        Err(error) => assert!(!error.to_string().contains(char::is_control), "{text:?}"),
    }
    drop((
        text.parse::<LeaseId>(),
        text.parse::<space_core::Fence>(),
        space_core::wire::Right::parse_all(&text),
    ));
}

/// The first byte chooses the settings. Each entry that comes of it is one that a server accepts.
pub fn import(input: &[u8]) {
    let Some((choice, file)) = input.split_first() else { return };
    let has = |bit: u8| choice >> bit & 1 == 1;
    let mut schema = Schema::default();
    schema.rules.limits = EntryLimits::of(&limits());
    if has(0) {
        let seen = RawEntry::builder("T")
            .field("a", &1)
            .field("b", &0.1_f32)
            .field("c", &[(1, 0.5)])
            .payload("d", &b"d"[..]);
        schema.learn(&seen.build().expect("it is well-formed"));
    }
    let settings = Settings {
        type_name: has(1).then(|| "T".to_owned()),
        exact: has(2),
        round: has(3),
        encoding: has(4).then_some(encoding_rs::SHIFT_JIS),
        header_line: has(5).then_some(2),
        ..Settings::default()
    };
    let _ = schema.template("T", &[String::from_utf8_lossy(file)]);
    let Ok(mut import) =
        Import::open(file, Path::new(if has(6) { "a.csv" } else { "-" }), settings, schema)
    else {
        return;
    };
    while let Ok(Some((line, saved))) = import.next() {
        assert!(
            saved.entry.check().is_ok() && line as usize <= file.len(),
            "line {line}: {:?}",
            saved.entry
        );
    }
    import.notes();
}

/// The first two parts are a chain and a key.
pub fn certificate(input: &[u8]) {
    let mut files = parts(input).map(|(_, content)| content.to_vec());
    let contents = [(); 2].map(|()| files.next().unwrap_or_default());
    if let Ok(certificate) = CertificateFiles("chain".into(), "key".into()).parse(&contents) {
        certificate
            .trouble(Some("localhost"), SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 31));
    }
}

/// A server's frames, into a client's session.
pub fn replies(mut input: &[u8]) {
    let (session, mut decoder) = (Session::default(), Decoder::new(1 << 20));
    let mut messages = Vec::new();
    while let Ok(Some(_)) = decoder.decode_onto(&mut input, &mut messages) {}
    for message in messages {
        match &message {
            ServerMessage::Reply(_, Reply::Entry(entry)) => {
                drop((json_fields(entry), DeadLetter::from_raw(entry)))
            }
            ServerMessage::Reply(_, Reply::Failed(failure)) => {
                assert!(
                    !space_core::Error::from(failure.clone())
                        .to_string()
                        .contains(char::is_control)
                );
            }
            ServerMessage::Reply(_, Reply::Report(report)) => {
                drop((
                    decode::<Overview>(report),
                    decode::<Oldest<WaitReport>>(report),
                    decode::<Oldest<TransactionReport>>(report),
                ));
                drop(decode::<Vec<TypeReport>>(report).map(Schema::new));
            }
            _ => {}
        }
        drop(format!("{message:?}"));
        session.receive([message]);
        session.tick(1);
    }
}
