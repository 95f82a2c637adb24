//! What the page asks for. These routes are its own, and may change with it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::{Access, Op, Reply, Row, Span, Topic, Verb};
use space_core::{DeadLetter, Entry, Error, RawEntry, RawTemplate, Template};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::partitions::{Part, parts, reports};
use crate::engine::Engine;
use crate::engine::clients::Rights;
use crate::engine::reports::{Combined, Overview, TypeReport};
use crate::json::{Schema, cut, json_value, tame};
use crate::net::ShownCertificate;
use crate::runtime::Inspector;

/// Anyone can ask for the overview, so the engine makes one no more often than this.
const PAUSE: Duration = Duration::from_millis(50);
const HEALTH_PATIENCE: Duration = Duration::from_secs(2);
/// The most types, calls or transactions that the page gets.
const ITEMS: usize = 200;
const ENTRIES: usize = 25;
/// A search gives up after this many pages of a scan, and says where to go on.
const PAGES: usize = 64;
const VALUE_CHARS: usize = 1000;

type Refusal = (StatusCode, String);
/// A partition, and a place in it.
type Place = (usize, Serial);

pub struct Source {
    pub inspector: Inspector,
    pub certificate: ShownCertificate,
    next_overview: Mutex<Instant>,
    /// The types that have a series of their own among the metrics.
    pub labelled: Mutex<BTreeSet<String>>,
}

fn not_serving() -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, "this server is not serving the space now".to_owned())
}

impl Source {
    pub fn new(inspector: Inspector, certificate: ShownCertificate) -> Self {
        Self {
            inspector,
            certificate,
            next_overview: Mutex::new(Instant::now()),
            labelled: Mutex::default(),
        }
    }

    pub async fn overview(&self) -> Option<(Overview, Vec<TypeReport>)> {
        let mut next = self.next_overview.lock().await;
        tokio::time::sleep_until(*next).await;
        *next = Instant::now() + PAUSE;
        self.inspector.peek(|engine, _| (engine.overview(), engine.reporter().types())).await
    }

    /// Gives the rights of a named token.
    async fn authorize(&self, headers: &HeaderMap) -> Result<Option<Arc<Rights>>, Refusal> {
        let token = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        let token = token.unwrap_or_default().to_owned();
        let check = move |engine: &mut Engine, now| match engine.credentials().check(&token, now)? {
            Access::Named(id) => engine.credentials().named().rights(id).cloned().map(Some),
            Access::Full | Access::ReadOnly => Some(None),
        };
        self.inspector
            .peek(check)
            .await
            .ok_or_else(not_serving)?
            .ok_or((StatusCode::UNAUTHORIZED, "the token is missing or wrong".to_owned()))
    }

    async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.inspector.look(|engine, _| look(engine)).await.ok_or_else(not_serving)
    }

    async fn search(
        &self,
        parts: &[Part],
        template: EncodedTemplate,
        from: Place,
    ) -> Result<(Vec<Row>, Option<Place>), Refusal> {
        let (mut found, mut next) = (Vec::new(), Some(from));
        for _ in 0..PAGES {
            let Some((partition, from)) = next.filter(|_| found.len() < ENTRIES) else { break };
            let (template, max) = (template.clone(), ENTRIES - found.len());
            let (rows, rest) = match parts.get(partition).filter(|part| !part.is_own) {
                None => self.look(move |engine| engine.scan(&template, None, from, max)).await?,
                Some(other) => match other.call(Op::Scan { template, view: None, from, max }).await
                {
                    Some(Reply::Rows(rows, rest)) => (rows, rest),
                    _ => {
                        return Err((
                            StatusCode::SERVICE_UNAVAILABLE,
                            format!("partition {} does not answer", partition + 1),
                        ));
                    }
                },
            };
            found.extend(rows);
            let following = partition.saturating_add(1);
            next = rest
                .map(|rest| (partition, rest))
                .or((following < parts.len()).then_some((following, Serial::MIN)));
        }
        Ok((found, next))
    }
}

pub async fn health(State(source): State<Arc<Source>>) -> (StatusCode, String) {
    let health = tokio::time::timeout(HEALTH_PATIENCE, source.inspector.health()).await;
    match health.unwrap_or_else(|_| {
        Err("the server is reading its data folder, or its disk hangs".to_owned())
    }) {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready\n{why}\n")),
    }
}

pub async fn overview(State(source): State<Arc<Source>>) -> Json<Value> {
    let (overview, types) = source.overview().await.unzip();
    let parts = parts(&source.inspector).await;
    let (others, other_types) =
        tokio::join!(reports::<Overview>(&parts, Topic::Overview), reports(&parts, Topic::Types));
    let partitions: Vec<_> = parts.iter().zip(&others).map(|(part, other)| {
        let share = if part.is_own { overview.as_ref() } else { other.as_ref() };
        let share = share.map(|share| json!({ "entries": share.entries, "memory_bytes": share.memory_bytes, "calls": share.totals.calls }));
        json!({ "addresses": part.addresses, "is_own": part.is_own, "share": share })
    }).collect();
    let overview = overview.map(|own| others.into_iter().flatten().fold(own, Combined::and));
    let mut types =
        other_types.into_iter().flatten().fold(types.unwrap_or_default(), Combined::and);
    let count = types.len();
    let schedules: Vec<_> =
        types.iter().flat_map(|known| &known.schedules).take(ITEMS).cloned().collect();
    types.sort_by_key(|known| std::cmp::Reverse(known.entries));
    types.truncate(ITEMS);
    types.sort_by(|one, other| one.name.cmp(&other.name));
    // The names within values can be users' data, as the keys of a map are.
    let types = types.iter().map(|known| json!({ "type": known.name, "entries": known.entries, "oldest_seconds": known.oldest_seconds, "tags": known.tags, "states": known.states }));
    #[cfg(feature = "cluster")]
    let cluster = crate::cluster::cluster_status(&source.inspector).await.map(|status| {
        let mut cluster = json!(status);
        cluster["diagnosis"] = json!(status.diagnosis);
        cluster
    });
    #[cfg(not(feature = "cluster"))]
    let cluster = ();
    Json(
        json!({ "overview": overview, "types": types.collect::<Vec<_>>(), "type_count": count, "schedules": schedules, "cluster": cluster, "partitions": partitions }),
    )
}

pub async fn activity(
    State(source): State<Arc<Source>>,
    headers: HeaderMap,
) -> Result<Json<Value>, Refusal> {
    let rights = source.authorize(&headers).await?;
    let letters = encode(&RawTemplate::of_type(DeadLetter::NAME), rights.as_deref());
    let (parts, sees_all) = (parts(&source.inspector).await, rights.is_none());
    let (mut waits, mut transactions) = source
        .look(move |engine| {
            let reporter = engine.reporter_for(rights.as_deref());
            (reporter.waits(), reporter.transaction_tree())
        })
        .await?;
    // The others would answer as to the full token.
    if sees_all {
        let others =
            tokio::join!(reports(&parts, Topic::Waits), reports(&parts, Topic::Transactions));
        waits = others.0.into_iter().flatten().fold(waits, Combined::and);
        transactions = others.1.into_iter().flatten().fold(transactions, Combined::and);
    }
    waits.truncate(ITEMS);
    transactions.truncate(ITEMS);
    let rows = match letters {
        Ok(letters) => source.search(&parts, letters, (0, Serial::MIN)).await?.0,
        // The token may only write.
        Err(_) => Vec::new(),
    };
    let letters = rows.iter().filter_map(|row| {
        let DeadLetter { type_name, attempts, error, entry, .. } = DeadLetter::from_raw(&row.saved.entry).ok()?;
        Some(json!({ "type": type_name, "attempts": attempts, "error": cut(tame(&error), VALUE_CHARS), "fields": fields(&entry), "seconds": seconds(row.age) }))
    });
    Ok(Json(
        json!({ "waits": waits, "transactions": transactions, "dead_letters": letters.collect::<Vec<_>>() }),
    ))
}

#[derive(Deserialize)]
pub struct Search {
    #[serde(rename = "type")]
    name: String,
    /// One on each line.
    filters: String,
    from: u64,
    #[serde(default)]
    partition: usize,
}

pub async fn entries(
    State(source): State<Arc<Source>>,
    headers: HeaderMap,
    Query(search): Query<Search>,
) -> Result<Json<Value>, Refusal> {
    let rights = source.authorize(&headers).await?;
    let reader = rights.clone();
    let parts = parts(&source.inspector).await;
    let mut types =
        source.look(move |engine| engine.reporter_for(reader.as_deref()).types()).await?;
    for mut more in reports::<Vec<TypeReport>>(&parts, Topic::Types).await.into_iter().flatten() {
        more.retain(|known| {
            rights.as_ref().is_none_or(|rights| rights.allows(Verb::Read, &known.name))
        });
        types = types.and(more);
    }
    let schema = Schema::new(types);
    let template = schema.template(&search.name, &search.filters.lines().collect::<Vec<_>>());
    let template = template.map_err(|cause| (StatusCode::BAD_REQUEST, cause))?;
    let (rows, next) = source
        .search(
            &parts,
            encode(&template, rights.as_deref())?,
            (search.partition, Serial(search.from)),
        )
        .await?;
    let rows = rows.iter().map(|Row { saved, id, age, state, holder }| {
        let holder = holder.as_ref().map(ToString::to_string);
        json!({ "entry": exactly(id.serial), "type": saved.entry.type_name(), "state": state, "transaction": holder, "seconds": seconds(*age), "fields": fields(&saved.entry) })
    });
    Ok(Json(
        json!({ "entries": rows.collect::<Vec<_>>(), "next": next.map(|(_, from)| exactly(from)), "partition": next.map(|(partition, _)| partition) }),
    ))
}

fn encode(template: &RawTemplate, rights: Option<&Rights>) -> Result<EncodedTemplate, Refusal> {
    let mut template =
        template.__encode().map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    rights
        .map_or(Ok(()), |rights| rights.narrow(Verb::Read, &mut template))
        .map_err(|failure| (StatusCode::FORBIDDEN, Error::from(failure).to_string()))?;
    Ok(template)
}

/// Values go as text, since a browser would round large integers.
fn fields(entry: &RawEntry) -> Vec<[String; 2]> {
    entry
        .fields()
        .map(|(name, value)| [tame(name), tame(&cut(json_value(value), VALUE_CHARS))])
        .collect()
}

/// As text, where a browser would round it.
fn exactly(Serial(serial): Serial) -> Value {
    if serial < 1 << 53 { json!(serial) } else { json!(serial.to_string()) }
}

fn seconds(span: Span) -> u64 {
    Duration::from(span).as_secs()
}
