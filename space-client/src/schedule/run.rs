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
/// Lateness up to this is made up for: a slow link, or the lease of a process that died in its turn.
const CATCH_UP: Duration = Duration::from_secs(30);
const MOST_AT_ONCE: usize = 1000;
/// How long a newcomer leaves missed occurrences to a process that has been there all along.
const COURTESY: Duration = Duration::from_millis(500);

/// A reading of the server's clock.
#[derive(Clone, Copy)]
struct Clock {
    now: Duration,
    longest_lease: Duration,
}

impl Clock {
    /// When the schedule's entry is to fall due. It is written again before a capped lease could end it.
    fn wake_for(self, next: SystemTime) -> SystemTime {
        let latest = UNIX_EPOCH.checked_add(self.now.saturating_add(self.longest_lease / 2));
        latest.map_or(next, |latest| latest.min(next))
    }
}

/// The time for which this process has run the schedule without losing its connection.
struct Watch {
    since: Duration,
    connection: u64,
    has_given_way: bool,
}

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
    /// Those of `run_until`. It ends in no other way.
    pub async fn run<E: Writable>(self, entry: impl FnMut(SystemTime) -> E) -> Result<(), Error> {
        self.run_until(pending::<()>(), entry).await
    }

    /// Writes `entry(due)` for each occurrence, by the server's clock, until `shutdown` ends.
    ///
    /// Each is written exactly once, however many processes run this and whichever die, although `entry`
    /// may be called again. After an outage, or a delay of over 30 s, only the latest that was missed is
    /// written. Dropping the future loses and doubles nothing.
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
        let (mut patience, mut watch) = (Patience::default(), None);
        loop {
            let step = match &mut watch {
                Some(watch) => self.write_when_due(rule, watch, entry).await,
                None => self.declare(rule).await.map(|began| watch = Some(began)),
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

    async fn clock(&self) -> Result<Clock, Error> {
        match self.space.session().call(Op::Now).await? {
            Reply::Time(now, lease) => Ok(Clock { now: now.into(), longest_lease: lease.into() }),
            other => Err(unexpected(other)),
        }
    }

    fn watch_from(&self, clock: Clock) -> Watch {
        let connection = self.space.session().times_connected();
        Watch { since: clock.now, connection, has_given_way: false }
    }

    /// Sets it up unless it is there. Gives what it would be if it were new.
    async fn ensure(&self, rule: &Rule) -> Result<(ScheduleEntry, Clock), Error> {
        let (clock, Recurrence(text)) = (self.clock().await?, &self.recurrence);
        let never =
            || Error::invalid(format_args!("the schedule `{text}` has no occurrence from now on"));
        let next = UNIX_EPOCH + rule.after(clock.now).ok_or_else(never)?;
        let new = ScheduleEntry {
            name: self.name.clone(),
            rule: text.clone(),
            time_zone: self.time_zone.clone(),
            next,
        };
        self.space.write(&new).at(clock.wake_for(next)).unless(self.template()).await?;
        Ok((new, clock))
    }

    /// Makes this rule the schedule's. An occurrence of the old one that is due already is still written.
    async fn declare(&self, rule: &Rule) -> Result<Watch, Error> {
        let txn = self.space.begin().await?;
        let watch = self.watch_from(self.ensure(rule).await?.1);
        let old =
            txn.take_if_exists(self.template()).including_delayed().timeout(Duration::MAX).await?;
        let Some(old) =
            old.filter(|old| (&old.rule, &old.time_zone) != (&self.recurrence.0, &self.time_zone))
        else {
            return txn.abort().await.map(|()| watch);
        };
        // Only now is it certain that no other process writes an occurrence after this reading of the clock.
        let (mut new, clock) = self.ensure(rule).await?;
        if old.next_since_1970() <= clock.now {
            new.next = old.next;
        }
        txn.write(&new).at(clock.wake_for(new.next)).await?;
        txn.commit().await.map(|()| watch)
    }

    /// After an outage that is the latest occurrence, and otherwise `due`. `None` gives way to other processes, once.
    fn first_to_write(
        &self,
        rule: &Rule,
        due: Duration,
        now: Duration,
        watch: &mut Watch,
    ) -> Option<Duration> {
        let Some(second) = rule.after(due).filter(|second| *second <= now) else {
            return Some(due);
        };
        let (late, was_away) = (now - due, second <= watch.since);
        if late <= CATCH_UP {
            if !was_away {
                return Some(due);
            } else if !std::mem::replace(&mut watch.has_given_way, true) {
                return None;
            }
        }
        tracing::warn!(
            schedule = self.name,
            "a schedule is {late:.1?} behind; only its latest occurrence is written"
        );
        Some(rule.latest(due, now))
    }

    async fn write_when_due<E: Writable>(
        &self,
        own: &Rule,
        watch: &mut Watch,
        entry: &mut impl FnMut(SystemTime) -> E,
    ) -> Result<(), Error> {
        if self.space.read(self.template()).timeout(CHECK_EVERY).await?.is_none() {
            return self.ensure(own).await.map(drop);
        }
        let txn = self.space.begin().await?;
        let (taken, clock) =
            tokio::try_join!(txn.take_if_exists(self.template()).into_future(), self.clock())?;
        if watch.connection != self.space.session().times_connected() {
            *watch = self.watch_from(clock);
        }
        let Some(stored) = taken else { return Ok(()) };
        let rule = Rule::parse(&stored.rule, &stored.time_zone).unwrap_or_else(|_| own.clone());
        let Some(first) = self.first_to_write(&rule, stored.next_since_1970(), clock.now, watch)
        else {
            txn.abort().await?;
            tokio::time::sleep(COURTESY).await;
            return Ok(());
        };
        let (mut next, mut occurrences) = (Some(first), Vec::new());
        while let Some(due) =
            next.filter(|due| *due <= clock.now && occurrences.len() < MOST_AT_ONCE)
        {
            occurrences.push(entry(UNIX_EPOCH + due).to_raw()?);
            next = rule.after(due);
        }
        txn.write_all(occurrences).await?;
        if let Some(next) = next.and_then(|next| UNIX_EPOCH.checked_add(next)) {
            txn.write(ScheduleEntry { next, ..stored }).at(clock.wake_for(next)).await?;
        }
        txn.commit().await
    }
}
