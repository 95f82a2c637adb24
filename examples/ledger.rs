//! Pays invoices. One transaction takes the invoice from one server, writes a receipt to another,
//! and books the amount in the program's own ledger file. All three happen, or none.
//!
//!     cargo run -p space-examples --example ledger

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use space_client::prelude::*;
use space_client::{Enrolment, Participant, ParticipantError, TransactionId, Vote};
use space_server::Server;

const BUDGET: u64 = 200;

#[derive(Entry)]
struct Invoice {
    amount: u64,
}

#[derive(Entry)]
struct Receipt {
    amount: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    /// Only in memory, so a crash forgets it.
    Open,
    Prepared,
    Committed,
    Aborted,
}

/// A file with a line for each step of each payment. The last line about a payment counts.
struct Ledger {
    file: File,
    payments: Mutex<HashMap<TransactionId, (Stage, u64)>>,
}

impl Ledger {
    fn open(path: &Path) -> io::Result<Self> {
        let file = File::options().create(true).append(true).open(path)?;
        // A crash can leave a last line unfinished. Nothing was promised on its strength.
        let text = std::fs::read_to_string(path)?;
        let whole = &text[..text.rfind('\n').map_or(0, |end| end + 1)];
        file.set_len(whole.len() as u64)?;
        let payments = whole.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
        Ok(Self { file, payments: Mutex::new(payments) })
    }

    fn payments(&self) -> MutexGuard<'_, HashMap<TransactionId, (Stage, u64)>> {
        self.payments.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn in_stage(&self, wanted: Stage) -> Vec<(TransactionId, u64)> {
        let payments = self.payments();
        let found = payments.iter().filter(|(_, (stage, _))| *stage == wanted);
        found.map(|(id, (_, amount))| (id.clone(), *amount)).collect()
    }

    /// Moves an unfinished payment on, for good, and gives where it then stands.
    fn advance(&self, id: &TransactionId, mut next: Stage) -> io::Result<Option<Stage>> {
        let mut payments = self.payments();
        let Some(&(Stage::Open | Stage::Prepared, amount)) = payments.get(id) else {
            return Ok(payments.get(id).map(|(stage, _)| *stage));
        };
        let binding = payments.iter().filter(|(other, (stage, _))| {
            *other != id && matches!(stage, Stage::Prepared | Stage::Committed)
        });
        if next == Stage::Prepared
            && binding.map(|(_, (_, other))| other).sum::<u64>() + amount > BUDGET
        {
            next = Stage::Aborted;
        }
        (&self.file)
            .write_all(format!("{}\n", serde_json::to_string(&(id, (next, amount)))?).as_bytes())?;
        self.file.sync_data()?;
        payments.insert(id.clone(), (next, amount));
        Ok(Some(next))
    }
}

impl Participant for Ledger {
    async fn prepare(&self, id: &TransactionId) -> Result<Vote, ParticipantError> {
        Ok(match self.advance(id, Stage::Prepared)? {
            Some(Stage::Prepared) => Vote::Prepared,
            Some(Stage::Committed) => Vote::Committed,
            Some(Stage::Open | Stage::Aborted) => Vote::Aborted,
            None => Vote::Unknown,
        })
    }

    async fn commit(&self, id: &TransactionId) -> Result<(), ParticipantError> {
        self.advance(id, Stage::Committed)?;
        Ok(())
    }

    async fn abort(&self, id: &TransactionId) -> Result<(), ParticipantError> {
        self.advance(id, Stage::Aborted)?;
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let first = Server::builder().data_dir(folder.path().join("office")).start().await?;
    let second =
        Server::builder().data_dir(folder.path().join("archive")).peer(first.url()).start().await?;
    let (office, archive) =
        (Space::connect(first.url()).await?, Space::connect(second.url()).await?);

    // After a crash, this is all that it takes to settle the payments that were prepared.
    let ledger = Arc::new(Ledger::open(&folder.path().join("ledger.jsonl"))?);
    let crash_count = SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64;
    let enrolment = Enrolment::new("ledger", crash_count, Arc::clone(&ledger))?;
    enrolment.recover(ledger.in_stage(Stage::Prepared).into_iter().map(|(id, _)| id));
    enrolment.attend(&office);

    for amount in [120, 150] {
        office.write(&Invoice { amount }).await?;

        let txn = office.begin().await?;
        let Invoice { amount } = txn.take(Invoice::template()).await?;
        archive.write(&Receipt { amount }).under(&txn).await?;
        ledger.payments().insert(txn.id(), (Stage::Open, amount));
        txn.join(&enrolment).await?;
        match txn.commit().wait(Duration::from_secs(10)).await {
            Ok(()) => println!("the invoice over {amount} is paid"),
            Err(error) => println!("the invoice over {amount} is not paid: {error}"),
        }
    }

    let paid: u64 = ledger.in_stage(Stage::Committed).iter().map(|(_, amount)| amount).sum();
    let (left, receipts) =
        (office.count(Invoice::template()).await?, archive.count(Receipt::template()).await?);
    println!("paid {paid}, invoices left {left}, receipts {receipts}");
    tokio::join!(office.close(), archive.close());
    second.shutdown().await?;
    first.shutdown().await?;
    Ok(())
}
