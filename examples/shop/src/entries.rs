//! What the shop keeps in the space.

use std::time::SystemTime;

use serde::Serialize;
use space_client::Entry;

/// Says that a request has been seen.
#[derive(Debug, Entry)]
pub struct Seen {
    pub key: String,
}

/// A job: an order that has yet to be paid.
#[derive(Debug, Entry)]
pub struct Charge {
    pub key: String,
    pub customer: String,
    pub cents: u64,
}

#[derive(Debug, Entry, Serialize)]
pub struct Receipt {
    pub customer: String,
    pub cents: u64,
    pub paid: SystemTime,
}

/// A payment that is in no day's total yet.
#[derive(Debug, Entry)]
pub struct Sale {
    pub cents: u64,
    pub paid: SystemTime,
}

/// A job: a day whose sales have yet to be added up.
#[derive(Debug, Entry)]
pub struct CloseDay {
    pub due: SystemTime,
}

#[derive(Debug, Entry)]
pub struct DaysSales {
    pub until: SystemTime,
    pub cents: u64,
}
