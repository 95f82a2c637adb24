//! Goes through the entries of all partitions, one partition after another.

use std::time::{Duration, Instant};

use space_client::{Error, RawTemplate, Space, Template};
use space_core::condition::EncodedTemplate;
use space_core::ids::{LeaseId, Serial};
use space_core::wire::{Op, Reply, Row, Secret, Span};

use super::connection::{Connection, unexpected};
use super::stop::Outcome;

/// How long commits across partitions are held up at most, each time.
const HOLD: Duration = Duration::from_secs(5);
/// How long to try for a moment at which none of them is under way.
const PATIENCE: Duration = Duration::from_secs(15);

/// One partition's entries as they were at one moment.
pub struct View {
    id: LeaseId,
    pub entries: u64,
    pub backup_head: Secret<Vec<u8>>,
}

impl Connection {
    /// One for each partition.
    pub async fn views(&self, for_backup: bool) -> Outcome<Vec<View>> {
        let view = |reply| match reply {
            Reply::Viewing(id, entries, backup_head) => Ok(View { id, entries, backup_head }),
            _ => Err(unexpected()),
        };
        self.call_all(Op::OpenView { for_backup }).await?.into_iter().map(view).collect()
    }

    /// The same, with each transaction in all of them or in none. `None` if the token cannot have that.
    pub async fn views_of_one_moment(&self, for_backup: bool) -> Outcome<Option<Vec<View>>> {
        if self.parts.len() == 1 {
            return self.views(for_backup).await.map(Some);
        }
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            let is_quiet = match self.hold_commits(HOLD.into()).await {
                Err(Error::Unauthorized { .. }) if !for_backup => return Ok(None),
                replies => replies?.iter().all(|reply| *reply == Reply::Count(0)),
            };
            if is_quiet {
                let views = self.views(for_backup).await;
                if self.hold_commits(Span::ZERO).await?.iter().all(|reply| *reply == Reply::Done) {
                    return views.map(Some);
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.hold_commits(Span::ZERO).await?;
        Err("a transaction across partitions does not finish committing, so a copy would have only a part of it; see `space txns`".into())
    }

    async fn hold_commits(&self, hold: Span) -> Result<Vec<Reply>, Error> {
        self.call_all(Op::HoldCommits { hold }).await
    }

    /// Up to `limit` matches, locked or not.
    pub fn scan<'a>(
        &'a self,
        template: &RawTemplate,
        views: Option<&'a [View]>,
        limit: usize,
    ) -> Outcome<Scan<'a>> {
        Scan::of(&self.parts, template, views, limit)
    }
}

pub struct Scan<'a> {
    parts: &'a [Space],
    views: Option<&'a [View]>,
    template: EncodedTemplate,
    /// The partition of the last page.
    at: usize,
    /// `None` once that has no more.
    from: Option<Serial>,
    left: usize,
}

impl<'a> Scan<'a> {
    pub fn of(
        parts: &'a [Space],
        template: &RawTemplate,
        views: Option<&'a [View]>,
        limit: usize,
    ) -> Outcome<Self> {
        Ok(Self {
            parts,
            views,
            template: template.__encode()?,
            at: 0,
            from: Some(Serial::MIN),
            left: limit,
        })
    }

    /// The partition that gave the last page.
    pub fn part(&self) -> &'a Space {
        &self.parts[self.at]
    }

    pub fn skip_rest_of_part(&mut self) {
        self.from = None;
    }

    /// The next page, which may be empty.
    pub async fn next(&mut self) -> Outcome<Option<Vec<Row>>> {
        if self.from.is_none() && self.at + 1 < self.parts.len() {
            (self.at, self.from) = (self.at + 1, Some(Serial::MIN));
        }
        let Some(from) = self.from.filter(|_| self.left > 0) else { return Ok(None) };
        let (template, view) = (self.template.clone(), self.views.map(|views| views[self.at].id));
        match self.part().__call(Op::Scan { template, view, from, max: self.left }).await {
            Ok(Reply::Rows(rows, next)) => {
                (self.from, self.left) = (next, self.left.saturating_sub(rows.len()));
                Ok(Some(rows))
            }
            Ok(_) => Err(unexpected()),
            Err(Error::UnknownLease) => Err(
                "the server could not keep the entries as they were: it restarted or changed its leader, or too many changed before they were read; try again"
                    .into(),
            ),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn all(mut self) -> Outcome<Vec<Row>> {
        let mut all = Vec::new();
        while let Some(rows) = self.next().await? {
            all.extend(rows);
        }
        Ok(all)
    }
}
