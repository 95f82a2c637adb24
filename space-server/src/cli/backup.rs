//! `space backup`.

use std::path::PathBuf;

use space_client::{Error, RawTemplate};
use space_core::wire::{EntryState, Row, Saved, Topic};

use super::connection::Connection;
use super::output::{Output, progress};
use super::stop::Outcome;
use crate::engine::Time;
use crate::engine::persistence::{BackupHead, Effect, decode_effects};
use crate::engine::reports::Overview;
use crate::engine::store::Marks;
use crate::journal::files::{ClusterCopy, NewFolder, RealFolder, Secrets};

/// Copies a running space, as it is at one moment, to a new data folder.
///
/// The copy holds the key and the tokens. To restore it, run `space serve --data DIR`.
#[derive(clap::Args)]
pub struct Options {
    /// A new or empty folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    let view = connection.view(true).await?;
    let Overview { addresses, copy_of, .. } = connection.report(Topic::Overview).await?;
    let members = [addresses, copy_of].concat();
    let head: BackupHead = postcard::from_bytes(&view.backup_head.0).map_err(Error::protocol)?;
    let head_effects = decode_effects(&head.effects)
        .map_err(|cause| format!("{cause}; use a `space` that is as new as the server"))?;
    let folder = RealFolder::for_writing(&options.folder)?;
    let mut copy = NewFolder::begin(&folder)?;
    copy.write(head_effects)?;
    let (mut scan, mut count) = (connection.scan(&RawTemplate::any(), Some(&view), usize::MAX)?, 0);
    let bar = progress("copying", Some(view.entries));
    while let Some(rows) = scan.next().await? {
        bar.inc(rows.len() as u64);
        let stored = rows
            .into_iter()
            .filter(|row| row.state != EntryState::Uncommitted)
            .inspect(|_| count += 1);
        let effects = stored.flat_map(
            |Row { saved: Saved { entry, expires, due, attempts }, id, .. }| {
                Effect::entry(
                    id,
                    entry,
                    expires.into(),
                    Marks { due: due.map(Time::from), attempts },
                )
            },
        );
        copy.write(effects)?;
    }
    if !members.is_empty() {
        ClusterCopy(members).mark(&folder)?;
    }
    copy.finish(&Secrets::around(head.key, head.tokens))?;
    drop(bar);
    output.tally("copied", count)
}
