//! Stands in for a payment service.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Mutex;

const LIMIT_CENTS: u64 = 1_000_000;

#[derive(Debug, Default)]
pub struct Bank {
    pub is_down: AtomicBool,
    pub is_busy: AtomicBool,
    charges: Mutex<HashMap<String, u64>>,
}

#[derive(Debug)]
pub enum Answer {
    Paid,
    Busy,
    Declined,
}

impl Bank {
    /// Charging the same key again changes nothing. If the future is dropped, the charge may still be made.
    pub async fn charge(&self, key: &str, cents: u64) -> anyhow::Result<Answer> {
        anyhow::ensure!(!self.is_down.load(Ordering::Relaxed), "the connection was refused");
        if self.is_busy.load(Ordering::Relaxed) {
            return Ok(Answer::Busy);
        } else if cents > LIMIT_CENTS {
            return Ok(Answer::Declined);
        }
        self.charges.lock().await.insert(key.to_owned(), cents);
        Ok(Answer::Paid)
    }
}
