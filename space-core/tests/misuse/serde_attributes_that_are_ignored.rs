#![deny(deprecated)]

use serde::{Deserialize, Serialize};
use space_core::Entry;

#[derive(Default, Serialize, Deserialize)]
struct Address {}

#[derive(Default, Serialize, Deserialize, Entry)]
#[serde(rename = "order", rename_all = "camelCase", default, tag = "kind")]
struct Order {
    order_id: u64,
    order_line: u64,
    #[serde(skip)]
    card_number: String,
    #[serde(skip_serializing)]
    password: String,
    #[serde(rename = "qty", alias = "amount")]
    quantity: u32,
    #[serde(with = "chrono::serde::ts_seconds")]
    placed: chrono::DateTime<chrono::Utc>,
    #[serde(flatten)]
    address: Address,
}

fn main() {}
