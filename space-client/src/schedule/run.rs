//! Keeps a schedule going. Its next occurrence is one delayed entry, which a transaction swaps for
//! the occurrence's own entry and the one after. So any number of processes write each once.

use std::convert::Infallible;
use std::future::pending;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use space_core::schedule_entry::{ScheduleEntry, ScheduleEntryTemplate};
use space_core::wire::{Op, Reply};
use space_core::{Entry, Error, Writable};

use super::rule::{Recurrence, Rule};
use crate::call::{Patience, unexpected};
use crate::space::Space;

const MAX_NAME_BYTES: usize = 128;
/// How soon it is set up again after it has been removed, or lost with a server that has no data folder.
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// Writes an entry at set times, as cron would. [`Space::schedule`] makes one.
#[derive(Debug)]
#[must_use = "a schedule does nothing until it is run"]
pub struct Schedule {
    space: Space,
    name: String,
    recurrence: Recurrence,
    time_zone: String,
}

impl Space {
    /// Starts to set up a recurring job. `when` is a cron expression such as `"0 3 * * *"`, or a `Duration`.
    ///
    /// All processes that run a schedule of the same name share it. The rule of the one that started
    /// last holds for them all. An interval counts from when the schedule was first set up.
    pub fn schedule(&self, name: impl Into<String>, when: impl Into<Recurrence>) -> Schedule {
        Schedule {
            space: self.clone(),
            name: name.into(),
            recurrence: when.into(),
            time_zone: "UTC".to_owned(),
        }
    }
}

impl Schedule {
    /// Reads the cron expression in this IANA time zone, such as `Europe/Berlin`. The default is UTC.
    pub fn time_zone(self, time_zone: impl Into<String>) -> Self {
        Self { time_zone: time_zone.into(), ..self }
    }

    /// As [`run_until`](Self::run_until), with no shutdown. Dropping the future loses and doubles nothing.
    ///
    /// # Errors
    ///
    /// The same. It ends in no other way.
    pub async fn run<E: Writable>(self, entry: impl FnMut(SystemTime) -> E) -> Result<(), Error> {
        self.run_until(pending::<()>(), entry).await
    }

    /// Writes `entry(due)` for each occurrence, by the server's clock, until `shutdown` ends.
    ///
    /// Each is written exactly once, however many processes run this and whichever die, although `entry`
    /// may be called again. Of occurrences that were missed, only the latest is written. Dropping the
    /// future loses and doubles nothing.
    ///
    /// # Errors
    ///
    /// Only those that waiting cannot cure: a bad name, expression or time zone, an expression with no
    /// occurrence left, an entry that the server refuses, a refused token, or a closed `Space`.
    pub async fn run_until<E: Writable>(
        self,
        shutdown: impl Future,
        mut entry: impl FnMut(SystemTime) -> E,
    ) -> Result<(), Error> {
        if self.name.is_empty() || self.name.len() > MAX_NAME_BYTES {
            return Err(Error::invalid(format_args!(
                "a schedule's name has 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        let rule = Rule::parse(&self.recurrence.0, &self.time_zone)?;
        tokio::select! {
            biased;
            _ = shutdown => Ok(()),
            Err(error) = self.keep_up(&rule, &mut entry) => Err(error),
        }
    }

    async fn keep_up<E: Writable>(
        &self,
        rule: &Rule,
        entry: &mut impl FnMut(SystemTime) -> E,
    ) -> Result<Infallible, Error> {
        let (mut patience, mut is_declared) = (Patience::default(), false);
        loop {
            let step = match is_declared {
                true => self.write_when_due(rule, entry).await,
                false => self.declare(rule).await.map(|()| is_declared = true),
            };
            match step {
                Ok(()) => patience = Patience::default(),
                Err(error) => patience.wait_out(error, "a schedule cannot go on").await?,
            }
        }
    }

    fn template(&self) -> ScheduleEntryTemplate {
        ScheduleEntry::template().name(&self.name)
    }

    async fn now(&self) -> Result<Duration, Error> {
        match self.space.session().call(Op::Now).await? {
            Reply::Time(time) => Ok(time.into()),
            other => Err(unexpected(other)),
        }
    }

    /// Sets it up unless it is there. Gives what it would be if it were new, and the time.
    async fn ensure(&self, rule: &Rule) -> Result<(ScheduleEntry, SystemTime), Error> {
        let (now, Recurrence(text)) = (self.now().await?, &self.recurrence);
        let never =
            || Error::invalid(format_args!("the schedule `{text}` has no occurrence from now on"));
        let next = UNIX_EPOCH + rule.after(now).ok_or_else(never)?;
        let new = ScheduleEntry {
            name: self.name.clone(),
            rule: text.clone(),
            time_zone: self.time_zone.clone(),
            next,
        };
        self.space.write(&new).at(next).unless(self.template()).await?;
        Ok((new, UNIX_EPOCH + now))
    }

    /// Makes this rule the schedule's. An occurrence of the old one that is due already is still written.
    async fn declare(&self, rule: &Rule) -> Result<(), Error> {
        let txn = self.space.begin().await?;
        self.ensure(rule).await?;
        let old =
            txn.take_if_exists(self.template()).including_delayed().timeout(Duration::MAX).await?;
        let Some(old) =
            old.filter(|old| (&old.rule, &old.time_zone) != (&self.recurrence.0, &self.time_zone))
        else {
            return txn.abort().await;
        };
        // Only now is it certain that no other process writes an occurrence after this reading of the clock.
        let (mut new, now) = self.ensure(rule).await?;
        if old.next <= now {
            new.next = old.next;
        }
        txn.write(&new).at(new.next).await?;
        txn.commit().await
    }

    async fn write_when_due<E: Writable>(
        &self,
        own: &Rule,
        entry: &mut impl FnMut(SystemTime) -> E,
    ) -> Result<(), Error> {
        if self.space.read(self.template()).timeout(CHECK_EVERY).await?.is_none() {
            return self.ensure(own).await.map(drop);
        }
        let txn = self.space.begin().await?;
        let (taken, now) =
            tokio::try_join!(txn.take_if_exists(self.template()).into_future(), self.now())?;
        let Some(stored) = taken else { return Ok(()) };
        let rule = Rule::parse(&stored.rule, &stored.time_zone).unwrap_or_else(|_| own.clone());
        let due = rule.latest(stored.next_since_1970(), now);
        let occurrence = txn.write(entry(UNIX_EPOCH + due));
        occurrence.await?;
        if let Some(next) = rule.after(due).and_then(|next| UNIX_EPOCH.checked_add(next)) {
            txn.write(ScheduleEntry { next, ..stored }).at(next).await?;
        }
        txn.commit().await
    }
}
