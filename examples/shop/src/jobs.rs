//! What the shop does in the background.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use futures_util::TryStreamExt;
use space_client::prelude::*;
use space_client::{Attempt, Grouped, Highest};
use tokio_util::sync::CancellationToken;

use crate::App;
use crate::bank::Answer;
use crate::entries::{Charge, CloseDay, DaysSales, Receipt};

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
            _ = attempt.write(Receipt { customer, cents, paid: SystemTime::now() }).await?
        }
        Answer::Busy => attempt.snooze(MINUTE).await?,
        Answer::Declined => attempt.give_up("the card was declined").await?,
    }
    Ok(())
}

async fn close_day((): (), CloseDay { due }: CloseDay, attempt: Attempt) -> anyhow::Result<()> {
    let last = attempt.read_if_exists(DaysSales::template().until(Highest)).exclusive();
    let since = last.timeout(Duration::MAX).await?.map_or(SystemTime::UNIX_EPOCH, |day| day.until);
    let receipts = attempt.contents(Receipt::template().paid(since..due)).committed().await?;
    let cents = receipts.try_fold(0, async |sum, receipt| Ok(sum + receipt.cents)).await?;
    attempt.write(DaysSales { until: due, cents }).await?;
    Ok(())
}
