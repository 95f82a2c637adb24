//! A shop that takes orders over HTTP, charges them in the background, and adds up each day's sales.
//!
//! `docs/guide.md` builds it step by step.

#![expect(missing_docs, reason = "the guide describes it")]

pub mod api;
pub mod bank;
pub mod entries;
pub mod jobs;

use std::sync::Arc;

use space_client::Space;

use crate::bank::Bank;

#[derive(Debug)]
pub struct App {
    pub space: Space,
    pub bank: Bank,
}

impl App {
    pub fn new(space: Space) -> Arc<Self> {
        Arc::new(Self { space, bank: Bank::default() })
    }
}
