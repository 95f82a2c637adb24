//! `space types`, `stats` and `waits`.

use std::time::{Duration, UNIX_EPOCH};

use indicatif::HumanBytes;
use space_core::wire::Topic;

use super::cluster::{self, Cluster};
use super::connection::Connection;
use super::output::{Output, joined, note, say, span, table};
use super::partition;
use super::stop::{Outcome, Stop};
use crate::cluster::Status;
use crate::engine::ids::ClientKey;
use crate::engine::reports::{
    FieldReport, Latency, Oldest, Overview, ScheduleReport, States, TypeReport, WaitReport,
};
use crate::engine::store::Kind;
use crate::json::Schema;

/// Lists the types that the space has seen, with how many entries are ready, delayed, running and dead, and the schedules.
#[derive(clap::Args)]
pub struct Types {
    /// Only this type, or the types with this trait
    #[arg(value_name = "TYPE", default_value = "*")]
    name: String,
}

pub async fn types(Types { name }: Types, connection: &Connection, output: &Output) -> Outcome {
    let schema = Schema::new(connection.report::<Vec<_>>(Topic::Types).await?);
    schema.check_type_name(&name)?;
    let types = schema.covered(&name);
    let field = |FieldReport { name, kind, payload }: &FieldReport| {
        let kind = if *kind == Kind::Unknown {
            "?".to_owned()
        } else {
            format!("{kind:?}").to_lowercase()
        };
        format!("{name}: {kind}{}", if *payload { " (payload)" } else { "" })
    };
    output.list(
        &types,
        [
            "TYPE",
            "ENTRIES",
            "READY",
            "DELAYED",
            "RUNNING",
            "DEAD",
            "LONGEST READY",
            "OLDEST",
            "TAGS",
            "FIELDS",
        ],
        |known: &&TypeReport| {
            let oldest = known.oldest_seconds.map(span).unwrap_or_default();
            let count = |of: fn(States) -> usize| {
                known.states.map(|states| of(states).to_string()).unwrap_or_default()
            };
            [
                known.name.clone(),
                known.entries.to_string(),
                count(|states| states.ready),
                count(|states| states.delayed),
                count(|states| states.running),
                count(|states| states.dead),
                known
                    .states
                    .and_then(|states| states.oldest_ready_seconds)
                    .map(span)
                    .unwrap_or_default(),
                oldest,
                joined(&known.tags),
                joined(known.fields.iter().map(field)),
            ]
        },
    )?;
    let schedules: Vec<_> = types.iter().flat_map(|known| &known.schedules).collect();
    if output.is_table && !schedules.is_empty() {
        say("")?;
        table(&["SCHEDULE", "RULE", "TIME ZONE", "NEXT"], schedules.into_iter().map(schedule_row))?;
    }
    if types.is_empty() && name != "*" { Err(Stop::NoMatch) } else { Ok(()) }
}

fn schedule_row(schedule: &ScheduleReport) -> [String; 4] {
    // Later times cannot be written with a year of four digits.
    let next =
        UNIX_EPOCH + Duration::from_secs((schedule.next_seconds as u64).min(250_000_000_000));
    let remark = if schedule.is_due { ", overdue: is any process running it?" } else { "" };
    [
        schedule.name.clone(),
        schedule.rule.clone(),
        schedule.time_zone.clone(),
        format!("{}{remark}", humantime::format_rfc3339_seconds(next)),
    ]
}

pub async fn stats(connection: &Connection, output: &Output) -> Outcome {
    let overview: Overview = connection.report(Topic::Overview).await?;
    let cluster = Cluster { url: connection.url.clone(), ca_file: connection.ca_file.clone() };
    let cluster = if overview.addresses.is_empty() || connection.parts.len() > 1 {
        None
    } else {
        Some(cluster.best_status().await?.1)
    };
    let partitions = partition::shares(connection).await?;
    if !output.is_table {
        #[derive(serde::Serialize)]
        struct Stats {
            #[serde(flatten)]
            overview: Overview,
            cluster: Option<Status>,
            #[serde(skip_serializing_if = "Vec::is_empty")]
            partitions: Vec<partition::Share>,
        }
        return say(serde_json::to_string(&Stats { overview, cluster, partitions })?);
    }
    let (totals, bytes) = (&overview.totals, |bytes: usize| HumanBytes(bytes as u64));
    let rows = [
        (
            "space",
            format!(
                "{}, version {}, up for {}",
                overview.space,
                overview.version,
                span(overview.uptime_seconds)
            ),
        ),
        ("entries", overview.entries.to_string()),
        (
            "memory",
            format!("{} of {}", bytes(overview.memory_bytes), bytes(overview.memory_limit_bytes)),
        ),
        ("clients", overview.clients.to_string()),
        ("waiting calls", overview.waiters.to_string()),
        (
            "registrations",
            format!(
                "{}, with {} of events undelivered",
                overview.registrations,
                bytes(overview.event_backlog_bytes)
            ),
        ),
        (
            "transactions",
            format!(
                "{} open, {} in doubt, {} committed, {} aborted",
                overview.transactions, overview.in_doubt, totals.committed, totals.aborted
            ),
        ),
        ("calls", format!("{}, of which {} failed", totals.calls, totals.failed)),
        (
            "so far",
            format!(
                "{} written, {} read, {} taken, {} expired, {} dead letters",
                totals.written, totals.read, totals.taken, totals.expired, totals.dead_letters
            ),
        ),
        (
            "latency",
            format!(
                "half within {}, 99% within {}",
                quantile(&overview.latency, 0.5),
                quantile(&overview.latency, 0.99)
            ),
        ),
    ];
    table(&[], rows.into_iter().map(|(name, value)| [name.to_owned(), value]))?;
    if !partitions.is_empty() {
        return say("").and_then(|()| partition::show(&partitions, output));
    }
    cluster.map_or(Ok(()), |status| say("").and_then(|()| cluster::show(&status, output)))
}

fn quantile(latency: &Latency, share: f64) -> String {
    let (all, mut seen) = (latency.buckets.iter().map(|(_, count)| count).sum::<u64>(), 0);
    let bucket = latency.buckets.iter().find(|(_, count)| {
        seen += count;
        seen as f64 >= all as f64 * share
    });
    bucket
        .and_then(|(bound, _)| *bound)
        .map_or("no bound".to_owned(), |seconds| format!("{} ms", (seconds * 1e6).round() / 1e3))
}

pub async fn waits(connection: &Connection, output: &Output) -> Outcome {
    let waits: Oldest<WaitReport> = connection.report(Topic::Waits).await?;
    output.list(
        &waits.items,
        ["CLIENT", "CALL", "TEMPLATE", "FOR", "UNDER", "WAITS FOR"],
        |wait| {
            let holders = if wait.blocked_by.is_empty() {
                String::new()
            } else {
                format!(" of {}", joined(&wait.blocked_by))
            };
            let under = wait.transaction.clone().unwrap_or_default();
            [
                client_label(wait.client, wait.client_name.as_deref()),
                wait.call.clone(),
                wait.template.clone(),
                span(wait.seconds),
                under,
                format!("{}{holders}", wait.waits_for),
            ]
        },
    )?;
    note_left_out(&waits);
    Ok(())
}

pub fn note_left_out<T>(list: &Oldest<T>) {
    if list.left_out > 0 {
        note(format_args!("these are the oldest; there are {} more", list.left_out));
    }
}

/// Many processes of one program have the same name, so the number is shown too.
pub fn client_label(client: ClientKey, name: Option<&str>) -> String {
    name.map_or(client.0.to_string(), |name| format!("{name} #{}", client.0))
}
