use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::net::IpAddr;

use proptest::prelude::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use space_core::codec::{CodecError, decode, encode, validate};
use space_core::text::hex;

fn encoded<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut out = Vec::new();
    encode(value, &mut out).unwrap();
    validate(&out).unwrap();
    out
}

fn unhex(text: &str) -> Vec<u8> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

#[track_caller]
fn round_trips<T: Serialize + DeserializeOwned + PartialEq + Debug + 'static>(value: T) {
    assert_eq!(decode::<T>(&encoded(&value)).unwrap(), value);
}

#[track_caller]
fn golden<T: Serialize + DeserializeOwned + PartialEq + Debug + 'static>(value: T, bytes: &str) {
    assert_eq!(hex(&encoded(&value)), bytes);
    round_trips(value);
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Figure {
    Dot,
    Circle(u8),
    Line(i8, i8),
    Box { width: u8, h: u8 },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Metres(u16);

#[test]
fn integers_have_frozen_encodings() {
    golden(0_u8, "00");
    golden(23_i64, "17");
    golden(24_u16, "1818");
    golden(256_u32, "190100");
    golden(65_536_u64, "1a00010000");
    golden(1_u64 << 32, "1b0000000100000000");
    golden(u128::from(u64::MAX), "1bffffffffffffffff");
    golden(1_u128 << 64, "c249010000000000000000");
    golden(u128::MAX, "c250ffffffffffffffffffffffffffffffff");
    golden(-1_i8, "20");
    golden(-25_i32, "3818");
    golden(i64::MIN, "3b7fffffffffffffff");
    golden(-(1_i128 << 64), "3bffffffffffffffff");
    golden(i128::MIN, "c3507fffffffffffffffffffffffffffffff");
}

#[test]
fn floats_have_frozen_encodings() {
    golden(0.0_f64, "f90000");
    golden(-0.0_f64, "f90000");
    golden(2.5_f32, "f94100");
    golden(70_000.0_f64, "fa4788b800");
    golden(0.1_f32, "fa3dcccccd");
    golden(0.1_f64, "fb3fb999999999999a");
    golden(f64::NEG_INFINITY, "f9fc00");
    assert_eq!(hex(&encoded(&f64::from_bits(0xfff8_0000_0000_0123))), "f97e00");
    assert!(decode::<f32>(&encoded(&f32::NAN)).unwrap().is_nan());
}

#[test]
fn other_values_have_frozen_encodings() {
    golden(true, "f5");
    golden((), "f6");
    golden(None::<u8>, "f6");
    golden(Some(7_u8), "07");
    golden('é', "62c3a9");
    golden("ada".to_owned(), "63616461");
    golden(vec![1_u8, 2], "420102");
    golden(Some(vec![1_u8, 2]), "420102");
    golden(bytes::Bytes::from_static(&[1, 2]), "420102");
    golden(vec![vec![1_u8]], "818101");
    golden(vec![1_u16, 2], "820102");
    golden((1_u8, false), "8201f4");
    golden(Metres(5), "05");
    golden(Figure::Dot, "63446f74");
    golden(Figure::Circle(1), "a166436972636c6501");
    golden(Figure::Line(1, -1), "a1644c696e65820120");
    golden(Figure::Box { width: 1, h: 2 }, "a163426f78a261680265776964746801");
    golden(HashMap::from([(-1_i8, 1_u8), (100, 2), (3, 3)]), "a303031864022001");
}

#[test]
fn byte_fields_also_decode_from_an_array() {
    assert_eq!(decode::<Vec<u8>>(&unhex("820102")).unwrap(), [1, 2]);
    assert_eq!(decode::<bytes::Bytes>(&unhex("820102")).unwrap(), [1, 2][..]);
    assert_eq!(decode::<[u8; 2]>(&unhex("420102")).unwrap(), [1, 2]);
}

#[test]
fn popular_field_types_round_trip_and_read_well() {
    let id = uuid::Uuid::from_u128(7);
    let time = chrono::DateTime::from_timestamp(1_700_000_000, 5).unwrap();
    let address: IpAddr = "::1".parse().unwrap();
    assert_eq!(encoded(&id), encoded("00000000-0000-0000-0000-000000000007"));
    assert_eq!(encoded(&address), encoded("::1"));
    round_trips((id, time, address, std::time::Duration::MAX));
    round_trips(json!({"a": [1, -2, 0.5, null, "x"], "b": {"c": true}}));
}

#[test]
fn serde_attributes_round_trip() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Target {
        Address(IpAddr),
        Id(uuid::Uuid),
        Blob(Vec<u8>),
        Figure(Figure),
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        One { target: Target },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Outer {
        #[serde(flatten)]
        rest: BTreeMap<String, Target>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<Tagged>,
    }
    let rest = BTreeMap::from([
        ("z".into(), Target::Address([127, 0, 0, 1].into())),
        ("y".into(), Target::Id(uuid::Uuid::max())),
        ("x".into(), Target::Figure(Figure::Line(1, 2))),
    ]);
    round_trips(Outer { rest, note: None });
    round_trips(Outer {
        rest: BTreeMap::new(),
        note: Some(Tagged::One { target: Target::Blob(vec![1]) }),
    });
    round_trips(Target::Blob(vec![1, 2]));
}

#[test]
fn what_cannot_round_trip_is_refused() {
    assert!(encode(&Some(None::<u8>), &mut Vec::new()).is_err());
    assert!(encode(&vec![Some(Value::Null)], &mut Vec::new()).is_err());

    #[derive(Serialize)]
    struct Clash {
        a: u8,
        #[serde(flatten)]
        rest: BTreeMap<&'static str, u8>,
    }
    assert!(encode(&Clash { a: 1, rest: BTreeMap::from([("a", 2)]) }, &mut Vec::new()).is_err());
}

#[test]
fn every_other_spelling_of_a_value_is_refused() {
    let spellings = [
        ("", "empty"),
        ("1801", "a long integer"),
        ("c24101", "a small big integer"),
        ("c249000000000000000001", "a leading zero"),
        ("fa3f800000", "a long float"),
        ("f98000", "negative zero"),
        ("f97e01", "another NaN"),
        ("9fff", "an indefinite array"),
        ("a202000100", "unsorted keys"),
        ("a201000100", "repeated keys"),
        ("61ff", "bad UTF-8"),
        ("c000", "another tag"),
        ("f7", "undefined"),
        ("0000", "two values"),
        ("9bffffffffffffffff", "a huge length"),
    ];
    for (bytes, what) in spellings {
        assert!(validate(&unhex(bytes)).is_err(), "{what} was accepted");
    }
}

#[test]
fn deep_values_fail_without_exhausting_the_stack() {
    #[derive(Debug, Deserialize)]
    struct Endless(#[expect(dead_code)] Option<Box<Endless>>);

    let deep = [vec![0x81; 100_000], vec![0]].concat();
    assert_eq!(validate(&deep), Err(CodecError::TooDeep));
    assert_eq!(decode::<Value>(&deep), Err(CodecError::TooDeep));
    assert_eq!(decode::<Endless>(&[0]).unwrap_err(), CodecError::TooDeep);
    let nested = (0..200).fold(json!(0), |inner, _| json!([inner]));
    assert_eq!(encode(&nested, &mut Vec::new()), Err(CodecError::TooDeep));
}

#[test]
fn a_decoding_error_carries_no_control_characters() {
    let error = decode::<Figure>(&encoded("\u{1b}[2J")).unwrap_err().to_string();
    assert!(error.contains("\\u{1b}[2J"), "{error}");
}

fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        ".*".prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 64, 30, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..30).prop_map(Value::from),
            prop::collection::btree_map(".{0,30}", inner, 0..8).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn values_round_trip(json in any_json(), big: i128, shift in 0..128_u32, single: f32, bytes: Vec<u8>) {
        round_trips(json);
        round_trips((big >> shift, big.cast_unsigned() >> shift, single));
        round_trips(bytes);
    }

    #[test]
    fn equal_values_give_equal_bytes(pairs: BTreeMap<i16, String>, small: u32, single: f32) {
        let reversed: HashMap<_, _> = pairs.iter().rev().collect();
        prop_assert_eq!(encoded(&pairs), encoded(&reversed));
        prop_assert_eq!(encoded(&small), encoded(&i128::from(small)));
        prop_assert_eq!(encoded(&single), encoded(&f64::from(single)));
    }

    #[test]
    fn damaged_bytes_are_refused_or_are_the_only_spelling_of_another_value(
        json in any_json(),
        damage: Vec<(prop::sample::Index, u8)>,
    ) {
        let mut bytes = encoded(&json);
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
            let _ = decode::<Figure>(&bytes);
            if let (Ok(_), Ok(value)) = (validate(&bytes), decode::<Value>(&bytes)) {
                // JSON turns infinities and NaN into null, which is shorter.
                let again = encoded(&value);
                prop_assert!(again == bytes || again.len() < bytes.len() && again.contains(&0xf6));
            }
        }
    }
}
