use fastrand::Rng;
use space_core::codec::Item;

use super::render::{json_value, tame};
use super::rules::{Care, Rules};
use super::typing::Place;
use crate::engine::store::Kind;

fn any_value(rng: &mut Rng, depth: u32) -> Vec<u8> {
    let mut out = Vec::new();
    let size = rng.u128(..) >> rng.u32(..128) | if rng.u8(..20) == 0 { u128::MAX } else { 0 };
    let text: String = (0..rng.u8(..4))
        .map(|_| if rng.bool() { rng.char(..'\u{a0}') } else { rng.char(..) })
        .collect();
    match rng.u8(..if depth == 0 { 8 } else { 11 }) {
        0 => Item::Unsigned(size).write(&mut out),
        1 => Item::Negative(size).write(&mut out),
        2 => Item::Float(f64::from_bits(rng.u64(..))).write(&mut out),
        3 => Item::Float([f64::NAN, f64::INFINITY, 0.0, 3.0, 1e16, 5e-324][rng.usize(..6)])
            .write(&mut out),
        4 => Item::Bytes(text.as_bytes()).write(&mut out),
        5 => Item::Text(&text).write(&mut out),
        6 => Item::Text(["$bytes", "$float", "$map", "7"][rng.usize(..4)]).write(&mut out),
        7 => [Item::Null, Item::Bool(true), Item::Bool(false)][rng.usize(..3)].write(&mut out),
        8 => {
            let len = rng.usize(..4);
            Item::Array(len).write(&mut out);
            (0..len).for_each(|_| out.extend(any_value(rng, depth - 1)));
        }
        _ => {
            let pairs: std::collections::BTreeMap<_, _> = (0..rng.u8(..3))
                .map(|_| (any_value(rng, depth - 1), any_value(rng, depth - 1)))
                .collect();
            Item::Map(pairs.len()).write(&mut out);
            pairs.into_iter().for_each(|(key, value)| out.extend([key, value].concat()));
        }
    }
    out
}

#[test]
fn every_value_comes_back_from_its_json_with_the_same_bytes() {
    crate::seeds::for_each_seed("SPACE_VALUES", 5000, |seed| {
        let (value, mut again) = (any_value(&mut Rng::with_seed(seed), 3), Vec::new());
        let json = tame(&json_value(&value));
        Place::field(
            "f",
            Kind::Unknown,
            None,
            &Rules { care: Care::Import { rounds: false }, ..Rules::default() },
        )
        .encode(serde_json::from_str(&json).unwrap(), &mut again)
        .unwrap();
        assert_eq!(again, value, "{json}");
    });
}
