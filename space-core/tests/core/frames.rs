use proptest::prelude::*;
use space_core::ids::*;
use space_core::text::hex;
use space_core::wire::*;
use space_core::{RawEntry, RawTemplate, Template};

fn write(type_name: &str) -> ClientMessage {
    let entry = RawEntry::builder(type_name).field("id", &7).build().unwrap();
    ClientMessage::Call(RequestId(1), Op::Write { entry, lease: Span::FOREVER, under: None })
}

fn take() -> ClientMessage {
    let template = RawTemplate::of_type("Job").field("id", &7).__encode().unwrap();
    let op = Op::Lookup {
        template,
        action: Action::Take,
        if_exists: false,
        timeout: Span(5),
        under: None,
    };
    ClientMessage::Call(RequestId(2), op)
}

fn encode_all(messages: &[ClientMessage]) -> Vec<u8> {
    let (mut encoder, mut bytes) = (Encoder::default(), Vec::new());
    messages.iter().for_each(|message| encoder.encode(message, &mut bytes));
    bytes
}

fn decode_all(mut bytes: &[u8]) -> Result<Vec<ClientMessage>, Malformed> {
    let mut decoder = Decoder::new(1024);
    std::iter::from_fn(|| decoder.decode(&mut bytes).transpose()).collect()
}

#[test]
fn the_example_on_the_protocol_page_is_what_is_sent() {
    let page = include_str!("../../../docs/protocol.md");
    let example = page.split("```text\n").last().unwrap().split("```").next().unwrap();
    let documented: String = example
        .lines()
        .flat_map(|line| line.split('#').next().unwrap().split_whitespace())
        .collect();
    assert_eq!(hex(&encode_all(&[write("Job"), take()])), documented);
}

#[test]
fn names_cross_once() {
    let bytes = encode_all(&[write("Invoice"), write("Invoice")]);
    assert_eq!(bytes.windows(7).filter(|window| window == b"Invoice").count(), 1);
    assert_eq!(decode_all(&bytes).unwrap(), [write("Invoice"), write("Invoice")]);
}

#[test]
fn a_connection_outlives_any_number_of_types() {
    let messages: Vec<_> = (0..40_000).map(|n| write(&format!("{n:0200}"))).collect();
    assert!(decode_all(&encode_all(&messages)).unwrap() == messages);
}

#[test]
fn an_oversized_frame_is_refused_from_its_length_alone() {
    assert!(
        decode_all(&u32::MAX.to_le_bytes()).unwrap_err().to_string().contains("4294967295 bytes")
    );
    for protocol in Protocol::ALL {
        assert!(Hello::decode(&600_u32.to_le_bytes(), protocol).is_err());
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn damaged_frames_are_refused_or_decode_to_messages_that_round_trip(damage: Vec<(prop::sample::Index, u8)>) {
        let intact = encode_all(&[write("Job"), take(), ClientMessage::Ping]);
        for (at, byte) in damage {
            let mut bytes = intact.clone();
            *at.get_mut(&mut bytes) = byte;
            if let Ok(messages) = decode_all(&bytes) {
                prop_assert_eq!(decode_all(&encode_all(&messages)).unwrap(), messages);
            }
        }
    }
}
