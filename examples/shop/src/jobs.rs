//! What the shop does in the background.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use space_client::prelude::*;
use space_client::{Attempt, Grouped};
use tokio_util::sync::CancellationToken;

use crate::App;
use crate::bank::Answer;
use crate::entries::{Charge, CloseDay, DaysSales, Receipt, Sale};

const MINUTE: Duration = Duration::from_secs(60);

/// Runs until the shutdown, and then lets running jobs finish. Dropping the future aborts them.
pub async fn run(app: Arc<App>, shutdown: CancellationToken) -> Result<(), Error> {
    let space = &app.space;
    let charges = space
        .worker(Charge::template().customer(Grouped))
        .concurrency(32)
        .timeout(MINUTE)
        .run_with(app.clone(), shutdown.cancelled(), charge);
    let midnight = space
        .schedule("close the day", "0 0 * * *")
        .time_zone("Europe/Berlin")
        .run_until(shutdown.cancelled(), |due| CloseDay { due });
    let days = space.worker(CloseDay::template()).run_with((), shutdown.cancelled(), close_day);
    tokio::try_join!(charges, midnight, days).map(drop)
}

async fn charge(app: Arc<App>, charge: Charge, attempt: Attempt) -> anyhow::Result<()> {
    let Charge { key, customer, cents } = charge;
    match app.bank.charge(&key, cents).await.context("the bank cannot be reached")? {
        Answer::Paid => {
            let paid = SystemTime::now();
            attempt.write(Receipt { customer, cents, paid }).await?;
            attempt.write(Sale { cents, paid }).await?;
        }
        Answer::Busy => attempt.snooze(MINUTE).await?,
        Answer::Declined => attempt.give_up("the card was declined").await?,
    }
    Ok(())
}

async fn close_day((): (), CloseDay { due }: CloseDay, attempt: Attempt) -> anyhow::Result<()> {
    // A sale that is committed too late for this stays, and counts toward the next day.
    let next_batch =
        || attempt.take_many(Sale::template().paid(..due), 1000).timeout(Duration::ZERO);
    let mut cents = 0;
    while let sales @ [_, ..] = &next_batch().await?[..] {
        cents += sales.iter().map(|sale| sale.cents).sum::<u64>();
    }
    attempt.write(DaysSales { until: due, cents }).await?;
    Ok(())
}
