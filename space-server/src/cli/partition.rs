//! `space partition`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use serde::Serialize;
use space_client::SpaceUrl;
use space_core::routing::{Partition, PartitionMap, Rule};
use space_core::shape::Name;
use space_core::wire::Topic;
use space_core::{RawTemplate, Template};
use tokio::time::{Instant, timeout_at};

use super::cluster::{found, parse_member, require_empty, warn_of_size};
use super::connection::{Connection, ServerLocation, report_of};
use super::output::{Output, note};
use super::serve::write_url;
use super::split::Sources;
use super::stop::{Outcome, Stop};
use crate::cluster::MEMBERS;
use crate::engine::clients::Layout;
use crate::engine::persistence::Effect;
use crate::engine::reports::Overview;
use crate::error::ServerError;
use crate::journal::files::{NewFolder, RealFolder, Secrets, new_token};
use crate::journal::next_run;
use crate::journal::raft::{Address, Founding};
use crate::net::Certificate;

/// How long the partitions have to answer.
const PATIENCE: Duration = Duration::from_secs(4);

/// Spreads a space over several servers, or shows how evenly it is spread.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Writes DIR/url, and a data folder for each address: DIR/1, DIR/2, …
    ///
    /// Move each folder to its machine, and run `space serve --data FOLDER` there.
    Init {
        dir: PathBuf,
        /// Where a partition is reached, as HOST:PORT; several with commas make it a cluster. Give it once for each
        #[arg(long, value_name = "ADDR[,ADDR,ADDR]", required = true, value_parser = parse_partition)]
        partition: Vec<Addresses>,
        /// Deal out the entries of this backup, or of this stopped server's data folder. Give it once for each old partition
        #[arg(long, value_name = "FOLDER")]
        from: Vec<PathBuf>,
        /// Spread this type by this field, whatever programs say; may be repeated
        #[arg(long, value_name = "TYPE=FIELD", value_parser = parse_route)]
        route: Vec<(Name, Rule)>,
    },
    /// Shows each partition and its share of the entries. It fails if one does not answer.
    Status,
}

#[derive(Clone)]
pub struct Addresses(Vec<Address>);

fn parse_partition(text: &str) -> Result<Addresses, String> {
    let addresses: Vec<_> =
        text.split(',').map(|address| parse_member(address.trim())).collect::<Result<_, _>>()?;
    if addresses.len() > MEMBERS {
        return Err(format!("a partition has at most {MEMBERS} members"));
    }
    Ok(Addresses(addresses))
}

fn parse_route(text: &str) -> Result<(Name, Rule), String> {
    let (type_name, field) =
        text.split_once('=').ok_or("give a type and a field, as in Order=customer")?;
    RawTemplate::of_type(type_name)
        .field(field, &())
        .snapshot()
        .map_err(|error| error.to_string())?;
    Ok((type_name.into(), Rule::By(field.into())))
}

pub async fn run(action: Action, location: &ServerLocation, output: &Output) -> Outcome {
    match action {
        Action::Init { dir, partition, from, route } => init(&dir, &partition, &from, route),
        Action::Status => {
            let connection = Connection::open(location).await?;
            let shares = shares(&connection).await?;
            if shares.is_empty() {
                return Err(
                    "this space has no partitions; `space partition init --from` gives it some"
                        .into(),
                );
            }
            show(&shares, output)?;
            connection.space.close().await;
            match shares.iter().find_map(|share| Some((share.partition, share.trouble.as_ref()?))) {
                Some((number, trouble)) => Err(format!("partition {number}: {trouble}").into()),
                None => Ok(()),
            }
        }
    }
}

#[derive(Serialize)]
pub struct Share {
    partition: usize,
    addresses: Vec<String>,
    entries: Option<usize>,
    memory_bytes: Option<usize>,
    memory_limit_bytes: Option<usize>,
    calls: Option<u64>,
    trouble: Option<String>,
}

/// None unless the space has partitions.
pub async fn shares(connection: &Connection) -> Outcome<Vec<Share>> {
    let Some(map) = connection.space.__map().await? else { return Ok(Vec::new()) };
    let deadline = Instant::now() + PATIENCE;
    let ask = |part: &space_client::Space| {
        let part = part.clone();
        tokio::spawn(async move {
            timeout_at(deadline, report_of::<Overview>(&part, Topic::Overview)).await
        })
    };
    let (asked, mut shares): (Vec<_>, _) = (connection.parts.iter().map(ask).collect(), Vec::new());
    for ((answer, Partition { addresses, .. }), partition) in
        asked.into_iter().zip(map.partitions()).zip(1..)
    {
        let (overview, trouble) = match answer.await {
            Ok(Ok(Ok(overview))) => (Some(overview), None),
            Ok(Ok(Err(Stop::Failed(cause)))) => (None, Some(cause.to_string())),
            _ => (None, Some(format!("nothing serves it at {}", addresses.join(",")))),
        };
        let overview = overview.as_ref();
        shares.push(Share {
            partition,
            addresses: addresses.clone(),
            entries: overview.map(|overview| overview.entries),
            memory_bytes: overview.map(|overview| overview.memory_bytes),
            memory_limit_bytes: overview.map(|overview| overview.memory_limit_bytes),
            calls: overview.map(|overview| overview.totals.calls),
            trouble,
        });
    }
    Ok(shares)
}

pub fn show(shares: &[Share], output: &Output) -> Outcome {
    let all: usize = shares.iter().filter_map(|share| share.entries).sum();
    output.list(shares, ["PARTITION", "ADDRESS", "ENTRIES", "SHARE", "MEMORY", "CALLS"], |share| {
        let memory = share.memory_bytes.zip(share.memory_limit_bytes);
        let percent = |entries| format!("{:.1}%", 100.0 * entries as f64 / all.max(1) as f64);
        [
            share.partition.to_string(),
            share.addresses.join(","),
            share.entries.map_or("no answer".to_owned(), |entries| entries.to_string()),
            share.entries.map(percent).unwrap_or_default(),
            memory
                .map(|(used, limit)| {
                    format!("{} of {}", HumanBytes(used as u64), HumanBytes(limit as u64))
                })
                .unwrap_or_default(),
            share.calls.map(|calls| calls.to_string()).unwrap_or_default(),
        ]
    })
}

fn init(
    dir: &Path,
    partitions: &[Addresses],
    from: &[PathBuf],
    routes: Vec<(Name, Rule)>,
) -> Outcome {
    let texts = |Addresses(all): &Addresses| {
        all.iter().map(|address| address.0.clone()).collect::<Vec<_>>()
    };
    let everywhere: Vec<_> = partitions.iter().flat_map(texts).collect();
    if everywhere.iter().collect::<BTreeSet<_>>().len() < everywhere.len() {
        return Err("each server needs an address of its own".into());
    }
    require_empty(dir)?;
    let sources = Sources::survey(from, routes, &everywhere)?;
    let runs: Vec<_> =
        partitions.iter().map(|_| next_run(None, false, sources.earliest_epoch)).collect();
    let described = partitions
        .iter()
        .zip(&runs)
        .map(|(addresses, run)| Partition { space: run.space, addresses: texts(addresses) });
    let (map, token) = (
        Arc::new(PartitionMap::even(sources.generation.saturating_add(1), described.collect())?),
        new_token(),
    );

    // A cluster's entries are gathered in a plain folder first.
    let mut numbers = 1_usize..;
    let numbered: Vec<Vec<_>> = partitions
        .iter()
        .map(|all| {
            numbers.by_ref().take(all.0.len()).map(|number| dir.join(number.to_string())).collect()
        })
        .collect();
    let gathering = |own: &Vec<PathBuf>| {
        if own.len() == 1 { own[0].clone() } else { own[0].with_extension("unfinished") }
    };
    let paths: Vec<_> = numbered.iter().map(gathering).collect();
    let folders: Vec<_> =
        paths.iter().map(|path| RealFolder::for_writing(path)).collect::<Result<_, _>>()?;
    let mut targets: Vec<_> =
        folders.iter().map(|folder| NewFolder::begin(folder)).collect::<Result<_, _>>()?;
    let counts = sources.deal(&map, &mut targets, dir)?;
    // This comes before the first new folder is whole, so that no crash leaves two that can start.
    sources.mark_moved()?;
    let Secrets { key, tokens, .. } = &sources.secrets;
    for ((mut target, own), run) in targets.into_iter().zip(map.indexes()).zip(&runs) {
        let layout = Layout { map: Arc::clone(&map), own, token: token.clone() };
        let reached = Effect::Reached(sources.time, layout.first_serial(sources.first_free_serial));
        target.write([
            reached,
            Effect::Partitioned(Box::new(layout)),
            Effect::Started(*run),
            Effect::Stopped,
        ])?;
        target.finish(&Secrets::around(key.clone(), tokens.clone()))?;
    }
    for (position, folder) in
        folders.into_iter().enumerate().filter(|(position, _)| numbered[*position].len() > 1)
    {
        found(
            numbered[position].iter().cloned(),
            &partitions[position].0,
            &sources.secrets,
            runs[position].space,
            Founding::Folder(&folder),
        )?;
        drop(folder);
        std::fs::remove_dir_all(&paths[position])
            .map_err(|cause| ServerError::file(&paths[position], cause))?;
    }
    let pin = Certificate::self_signed(key)?.pin;
    write_url(
        &dir.join("url"),
        &SpaceUrl::from_parts(&tokens.full.0, &texts(&partitions[0]), Some(pin))?,
    )?;

    let sizes: BTreeSet<_> = numbered.iter().map(Vec::len).filter(|members| *members > 1).collect();
    sizes.into_iter().for_each(warn_of_size);
    note(format_args!(
        "The URL is in {}. Start each server on its machine:",
        dir.join("url").display()
    ));
    for (((own, addresses), entries), number) in
        numbered.iter().zip(partitions).zip(counts).zip(1..)
    {
        let entries = if from.is_empty() { String::new() } else { format!(", {entries} entries") };
        for (path, Address(address)) in own.iter().zip(&addresses.0) {
            note(format_args!(
                "  space serve --data {}   # {address}, partition {number}{entries}",
                path.display()
            ));
        }
    }
    Ok(())
}
