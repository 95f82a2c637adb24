//! `space backup`.

use std::path::{Path, PathBuf};
use std::slice::from_ref;

use indicatif::ProgressBar;
use space_client::{Error, RawTemplate, Space};
use space_core::wire::{EntryState, Row, Saved, Secret, Topic};

use super::cluster::require_empty;
use super::connection::{Connection, report_of, unexpected};
use super::output::{Output, progress};
use super::scan::{Scan, View};
use super::stop::Outcome;
use crate::engine::Time;
use crate::engine::persistence::{BackupHead, Effect, decode_effects};
use crate::engine::reports::Overview;
use crate::engine::store::Marks;
use crate::journal::files::{ClusterCopy, NewFolder, RealFolder, Secrets, new_token};

/// Copies a running space, as it is at one moment, to a new data folder.
///
/// The copy holds the key and the tokens. To restore it, run `space serve --data DIR`; or, if the
/// space has partitions, `space partition init` with `--from DIR`.
#[derive(clap::Args)]
pub struct Options {
    /// A new or empty folder
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub async fn run(options: Options, connection: &Connection, output: &Output) -> Outcome {
    let views = connection.views_of_one_moment(true).await?.ok_or_else(unexpected)?;
    let is_partitioned = connection.space.__map().await?.is_some();
    if is_partitioned {
        require_empty(&options.folder)?;
    }
    let (bar, mut count) =
        (progress("copying", Some(views.iter().map(|view| view.entries).sum())), 0);
    let mark = new_token();
    for ((part, view), number) in connection.parts.iter().zip(&views).zip(1_u32..) {
        let folder = if is_partitioned {
            options.folder.join(number.to_string())
        } else {
            options.folder.clone()
        };
        count += copy(part, view, &folder, &mark, &bar).await?;
    }
    drop(bar);
    output.tally("copied", count)
}

/// Gives how many entries it has copied.
async fn copy(
    part: &Space,
    view: &View,
    path: &Path,
    mark: &Secret<String>,
    bar: &ProgressBar,
) -> Outcome<u64> {
    let Overview { addresses, copy_of, .. } = report_of(part, Topic::Overview).await?;
    let members = [addresses, copy_of].concat();
    let head: BackupHead = postcard::from_bytes(&view.backup_head.0).map_err(Error::protocol)?;
    let mut head_effects = decode_effects(&head.effects)
        .map_err(|cause| format!("{cause}; use a `space` that is as new as the server"))?;
    for effect in &mut head_effects {
        // A copy has no use for the partitions' token. In its place goes what tells this backup from others.
        if let Effect::Partitioned(layout) = effect {
            layout.token = mark.clone();
        }
    }
    let folder = RealFolder::for_writing(path)?;
    let mut copy = NewFolder::begin(&folder)?;
    copy.write(head_effects)?;
    let (mut scan, mut count) =
        (Scan::of(from_ref(part), &RawTemplate::any(), Some(from_ref(view)), usize::MAX)?, 0);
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
    Ok(count)
}
