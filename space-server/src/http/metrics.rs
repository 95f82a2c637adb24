//! `/metrics`, in the Prometheus text format.
//!
//! The figures already exist, and `prometheus-client` writes only OpenMetrics, whose counters
//! `promtool` finds fault with.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use super::api::Source;
use crate::engine::reports::{Overview, States, TypeReport};
use crate::json::tame;

/// The first types that are seen get a series each. All others share one, under an empty name.
const LABELLED_TYPES: usize = 100;

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP space_{name} {help}\n# TYPE space_{name} {kind}");
    }

    fn labelled(&mut self, name: &str, (label, text): (&str, &str), value: impl Display) {
        let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let _ = writeln!(self.0, "space_{name}{{{label}=\"{text}\"}} {value}");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        let _ = writeln!(self.0, "space_{name} {value}");
    }
}

pub async fn serve(State(source): State<Arc<Source>>) -> impl IntoResponse {
    let (mut page, overview) = (Page::default(), source.overview().await);
    page.single(
        "serving",
        "Whether this server is the one that answers calls.",
        u8::from(overview.is_some()),
    );
    if let Some((end, is_acceptable)) = source.certificate.standing() {
        let end = end.duration_since(std::time::UNIX_EPOCH).unwrap_or_default().as_secs();
        page.single("certificate_expiry_timestamp_seconds", "When the certificate expires.", end);
        page.single(
            "certificate_valid",
            "Whether the certificate is in date, and is for this server's name.",
            u8::from(is_acceptable),
        );
    }
    if let Some((overview, types)) = overview {
        add_overview(&mut page, &overview);
        add_types(&mut page, &types, &mut *source.labelled.lock().await);
    }
    #[cfg(feature = "cluster")]
    if let Some(status) = crate::cluster::cluster_status(&source.inspector).await {
        add_cluster(&mut page, &status);
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page.0)
}

fn add_overview(page: &mut Page, overview: &Overview) {
    let (totals, latency) = (&overview.totals, &overview.latency);
    page.single("uptime_seconds", "How long it has been serving.", overview.uptime_seconds);
    for (name, help, value) in [
        (
            "entries",
            "Entries, with those that are locked, delayed or uncommitted.",
            overview.entries,
        ),
        ("memory_bytes", "What the entries count as toward their limit.", overview.memory_bytes),
        (
            "memory_limit_bytes",
            "The limit past which writes are refused.",
            overview.memory_limit_bytes,
        ),
        ("clients", "Clients that are connected or may reconnect.", overview.clients),
        ("waiters", "Calls that wait, with those of listeners.", overview.waiters),
        ("registrations", "Registrations for events.", overview.registrations),
        (
            "event_backlog_bytes",
            "Events that have not been delivered.",
            overview.event_backlog_bytes,
        ),
        ("transactions", "Open transactions.", overview.transactions),
        (
            "transactions_in_doubt",
            "Transactions that wait for another space or a participant.",
            overview.in_doubt,
        ),
    ] {
        page.single(name, help, value);
    }
    for (name, help, value) in [
        ("calls_total", "Calls that have arrived.", totals.calls),
        ("failed_calls_total", "Calls that were answered with an error.", totals.failed),
        ("written_total", "Entries that were written, committed or not.", totals.written),
        ("read_total", "Entries that were read.", totals.read),
        ("taken_total", "Entries that were taken, for good or not.", totals.taken),
        ("expired_total", "Entries whose lease ended or was cancelled.", totals.expired),
        ("commits_total", "Top-level transactions that committed.", totals.committed),
        ("aborts_total", "Transactions that aborted.", totals.aborted),
        ("dead_letters_total", "Jobs that were given up on.", totals.dead_letters),
    ] {
        page.single(name, help, value);
    }
    page.family(
        "reply_seconds",
        "histogram",
        "From taking up a call, or ending its wait, until its reply may leave.",
    );
    let mut replies = 0;
    for (bound, count) in &latency.buckets {
        replies += count;
        page.labelled(
            "reply_seconds_bucket",
            ("le", &bound.map_or("+Inf".to_owned(), |bound| bound.to_string())),
            replies,
        );
    }
    let _ = writeln!(
        page.0,
        "space_reply_seconds_sum {}\nspace_reply_seconds_count {replies}",
        latency.sum_seconds
    );
}

fn add_types(page: &mut Page, types: &[TypeReport], labelled: &mut BTreeSet<String>) {
    let mut series = BTreeMap::<String, (usize, f64, States)>::new();
    for known in types {
        if labelled.len() < LABELLED_TYPES {
            labelled.insert(known.name.clone());
        }
        let (entries, oldest, states) = series
            .entry(if labelled.contains(&known.name) { tame(&known.name) } else { String::new() })
            .or_default();
        (*entries, *oldest) =
            (*entries + known.entries, oldest.max(known.oldest_seconds.unwrap_or(0.0)));
        states.add(known.states.unwrap_or_default());
    }
    let mut family = |name, help, value: fn(&(usize, f64, States)) -> f64| {
        page.family(name, "gauge", help);
        series.iter().for_each(|(label, all)| page.labelled(name, ("type", label), value(all)));
    };
    family("type_entries", "Entries of one type.", |(entries, ..)| *entries as f64);
    family(
        "type_oldest_seconds",
        "The age of a type's oldest entry, delayed or not.",
        |(_, oldest, _)| *oldest,
    );
    family("type_ready", "Entries that wait for someone to take them.", |(.., states)| {
        states.ready as f64
    });
    family("type_delayed", "Entries that are not due yet, or are backing off.", |(.., states)| {
        states.delayed as f64
    });
    family(
        "type_running",
        "Entries that have been taken, and not yet for good.",
        |(.., states)| states.running as f64,
    );
    family("type_dead", "Dead letters of jobs of one type.", |(.., states)| states.dead as f64);
    family(
        "type_oldest_ready_seconds",
        "How long a type's entries have been ready, at most.",
        |(.., states)| states.oldest_ready_seconds.unwrap_or(0.0),
    );
    page.family(
        "schedule_next_timestamp_seconds",
        "gauge",
        "When a schedule's next occurrence is due.",
    );
    for schedule in types.iter().flat_map(|known| &known.schedules).take(LABELLED_TYPES) {
        page.labelled(
            "schedule_next_timestamp_seconds",
            ("name", &schedule.name),
            schedule.next_seconds,
        );
    }
}

#[cfg(feature = "cluster")]
fn add_cluster(page: &mut Page, status: &crate::cluster::Status) {
    page.single("cluster_member", "This member's number.", status.member);
    page.single("cluster_term", "Rises with each election.", status.term);
    page.family("cluster_role", "gauge", "Each member's role, as this one sees it.");
    for member in &status.members {
        let _ = writeln!(
            page.0,
            r#"space_cluster_role{{member="{}",role="{}"}} 1"#,
            member.id, member.role
        );
    }
    page.family(
        "cluster_trouble",
        "gauge",
        "1 for a member that cannot be part of a majority with this one.",
    );
    for member in &status.members {
        let is_troubled = status.diagnosis.troubles.contains_key(&member.id);
        page.labelled("cluster_trouble", ("member", &member.id.to_string()), u8::from(is_troubled));
    }
    page.family("cluster_lag", "gauge", "How many of the leader's log entries a member lacks.");
    for (id, lag) in status.members.iter().filter_map(|member| Some((member.id, member.lag?))) {
        page.labelled("cluster_lag", ("member", &id.to_string()), lag);
    }
}
