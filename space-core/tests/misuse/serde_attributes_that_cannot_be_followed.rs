use serde::{Deserialize, Serialize};
use space_core::Entry;

#[derive(Serialize, Deserialize)]
struct Address {}

#[derive(Serialize, Entry)]
#[entry(serde)]
struct Flattened {
    #[serde(flatten)]
    address: Address,
}

#[derive(Serialize, Entry)]
#[entry(serde)]
struct TwoNames {
    #[serde(rename(serialize = "qty"))]
    quantity: u32,
}

#[derive(Serialize, Entry)]
#[entry(serde)]
struct HalfSkipped {
    #[serde(skip_serializing)]
    password: String,
}

#[derive(Serialize, Entry)]
#[entry(serde)]
#[serde(transparent)]
struct Transparent {
    id: u64,
}

#[derive(Entry)]
#[entry(serde, ignore_serde)]
struct Undecided {}

#[derive(Entry)]
struct Quoted {
    #[entry(with = "module")]
    id: u64,
}

fn main() {}
