//! What more entries, and things that are in the way, cost.

use std::time::Duration;

use space_client::prelude::*;
use space_client::{Grouped, RawEntry, Writable};

use crate::measure::{Work, alternate, sorted};
use crate::servers::{Ours, Storage};
use crate::work::{Job, MILLION, PAYLOAD, QUEUE, fill, look_up_both_ways, repeat, write_and_take};
use crate::{Filter, single_threaded};

const TASKS: usize = 256;
const PILE: u64 = 100_000;
const RESTARTS: usize = 5;

#[derive(Entry)]
struct Flags {
    left: bool,
    right: bool,
}

#[entry_trait(fields(id: u64))]
trait Broad {}

#[entry_trait(fields(id: u64))]
trait Narrow {}

#[derive(Entry)]
#[entry(is(Narrow))]
struct Only {
    id: u64,
}

impl Narrow for Only {}

macro_rules! subtypes {
    ($($name:ident)*) => {
        $(
            #[derive(Entry)]
            #[entry(is(Broad))]
            struct $name {
                id: u64,
            }

            impl Broad for $name {}
        )*

        const SUBTYPES: &[fn(u64) -> RawEntry] = &[$(|id| $name { id }.to_raw().unwrap()),*];
    };
}

subtypes! {
    K00 K01 K02 K03 K04 K05 K06 K07 K08 K09 K10 K11 K12 K13 K14 K15 K16 K17 K18 K19 K20 K21
    K22 K23 K24 K25 K26 K27 K28 K29 K30 K31 K32 K33 K34 K35 K36 K37 K38 K39 K40 K41 K42 K43
    K44 K45 K46 K47 K48 K49 K50 K51 K52 K53 K54 K55 K56 K57 K58 K59 K60 K61 K62 K63 K64 K65
    K66 K67 K68 K69 K70 K71 K72 K73 K74 K75 K76 K77 K78 K79 K80 K81 K82 K83 K84 K85 K86 K87
    K88 K89 K90 K91 K92 K93 K94 K95 K96 K97 K98 K99
}

#[derive(Clone, Copy)]
enum Obstacle {
    Entries,
    CommonValues,
    Locks,
    Waiters,
    Registrations,
    Subtypes,
    NarrowRange,
    WideRange,
    BusyGroup,
    Groups,
}

const OBSTACLES: [(&str, Obstacle); 10] = [
    ("scale: read by id among 1,000,000 entries, against 1,000", Obstacle::Entries),
    ("scale: two values of 500,000 entries each that never occur together", Obstacle::CommonValues),
    ("scale: 100,000 locked entries first in line", Obstacle::Locks),
    ("scale: 100,000 unrelated waiters", Obstacle::Waiters),
    ("scale: 100,000 unrelated registrations", Obstacle::Registrations),
    ("scale: a trait with 100 subtypes, against one", Obstacle::Subtypes),
    (
        "scale: read by a range of 10 ids among 1,000,000 entries, against by id",
        Obstacle::NarrowRange,
    ),
    ("scale: take and write in a range of 500,000 entries, against 500", Obstacle::WideRange),
    (
        "scale: a grouped take behind 1,000,000 entries of a busy group, against a plain one",
        Obstacle::BusyGroup,
    ),
    ("scale: a grouped take among 100,000 groups, against a plain one", Obstacle::Groups),
];

pub(crate) fn run(filter: &Filter) {
    println!("\n| Scale | Result |\n|---|---|");
    for (name, obstacle) in OBSTACLES.into_iter().filter(|(name, _)| filter.wants(name)) {
        let servers = [(); 2].map(|()| Ours::start(Storage::Memory));
        let figures = single_threaded().block_on(async {
            alternate(&[
                set_up(obstacle, &servers[0], true).await,
                set_up(obstacle, &servers[1], false).await,
            ])
            .await
        });
        println!(
            "| {name} | {} of {:.0} a second |",
            figures[0].ratio_to(&figures[1]),
            figures[1].rate()
        );
    }
    if filter.wants("memory") {
        let bytes = filled(MILLION, Storage::Memory).resident_bytes();
        println!(
            "| memory: at 1,000,000 entries, in memory | {:.0} bytes an entry |",
            bytes / MILLION as f64
        );
    }
    if filter.wants("restart") {
        let mut servers = [1, 10].map(|millions| filled(millions * MILLION, Storage::Synced));
        let [small, large] = servers.each_ref().map(Ours::resident_bytes);
        println!(
            "| restart: memory at 1,000,000 entries, with a data folder | {:.0} bytes an entry |",
            small / MILLION as f64
        );
        println!("| restart: memory at 10,000,000 entries | {:.1} times that |", large / small);
        // By turns, since the machine's speed changes more than the ratio does.
        let rounds = [(); RESTARTS]
            .map(|()| servers.each_mut().map(|server| server.restart().as_secs_f64()));
        let [small, large, ratios] = [
            |[small, _]: [f64; 2]| small,
            |[_, large]: [f64; 2]| large,
            |[small, large]: [f64; 2]| large / small,
        ]
        .map(|figure| sorted(rounds.map(figure).into()));
        println!("| restart: time at 1,000,000 entries | {:.2} s |", small[RESTARTS / 2]);
        println!(
            "| restart: time at 10,000,000 entries | {:.2} s, {:.1} times that ({:.1}–{:.1}) |",
            large[RESTARTS / 2],
            ratios[RESTARTS / 2],
            ratios[0],
            ratios[RESTARTS - 1]
        );
    }
    if filter.wants("idle") {
        let [connected, waiting] = single_threaded().block_on(idle_load());
        println!("| idle: 1,000 clients connected | {connected:.1}% of a core |");
        println!("| idle: the same, each blocked in a take | {waiting:.1}% of a core |");
    }
}

/// Spreads consecutive numbers over `0..count`, so that no cache helps.
fn scattered(number: u64, count: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32) % count
}

fn reading<T: Template>(
    space: Space,
    finds: bool,
    template: impl Fn(u64) -> T + Send + Sync + 'static,
) -> Work {
    let count = std::sync::atomic::AtomicU64::new(0);
    Work::new(TASKS, move |_, _| {
        let read = space
            .read_if_exists(template(count.fetch_add(1, std::sync::atomic::Ordering::Relaxed)))
            .into_future();
        async move { assert_eq!(read.await.unwrap().is_some(), finds) }
    })
}

async fn set_up(obstacle: Obstacle, server: &Ours, is_there: bool) -> Work {
    let (space, other) = (server.connect().await, server.connect().await);
    let (entries, pile) = if is_there { (MILLION, PILE) } else { (1000, 0) };
    match obstacle {
        Obstacle::Entries => {
            fill(&space, entries).await;
            look_up_both_ways(&space).await;
            reading(space, true, move |number| Job::template().id(scattered(number, entries)))
        }
        Obstacle::NarrowRange => {
            fill(&space, MILLION).await;
            let template = move |number| match scattered(number, MILLION) {
                id if is_there => Job::template().id(id..id + 10),
                id => Job::template().id(id),
            };
            space.read(template(0)).await.unwrap();
            reading(space, true, template)
        }
        Obstacle::WideRange => {
            repeat(entries, move |number| {
                other.write(Job::new(QUEUE, scattered(number, entries), PAYLOAD))
            })
            .await;
            let template = Job::template().id(entries / 2..);
            space.read(&template).await.unwrap();
            Work::new(TASKS, move |_, _| {
                let (space, take) = (space.clone(), space.take(&template));
                async move { drop(space.write(take.await.unwrap()).await.unwrap()) }
            })
        }
        Obstacle::BusyGroup | Obstacle::Groups => {
            let template = if is_there { Job::template().queue(Grouped) } else { Job::template() };
            let (busy, groups) =
                if let Obstacle::Groups = obstacle { (0, PILE) } else { (MILLION, 1000) };
            fill(&space, busy).await;
            let holder = space.begin().await.unwrap();
            holder.take_if_exists(&template).await.unwrap();
            keep(holder);
            repeat(3 * groups, move |id| {
                other.write(Job::new(&format!("customer {}", id % groups), id, PAYLOAD))
            })
            .await;
            space.read(&template).await.unwrap();
            Work::new(TASKS, move |_, _| {
                let (space, take) = (space.clone(), space.take(&template));
                async move {
                    let txn = space.begin().await.unwrap();
                    txn.write(take.under(&txn).await.unwrap()).await.unwrap();
                    txn.commit().await.unwrap();
                }
            })
        }
        Obstacle::CommonValues => {
            repeat(entries, move |number| {
                other.write(Flags { left: number % 2 == 0, right: number % 2 == 1 })
            })
            .await;
            space.count(Flags::template().left(true).right(true)).await.unwrap();
            reading(space, false, |_| Flags::template().left(true).right(true))
        }
        Obstacle::Locks => {
            fill(&space, pile + 1000).await;
            let holder = other.begin().await.unwrap();
            let taker = holder.clone();
            repeat(pile, move |_| taker.take(Job::template().queue(QUEUE))).await;
            keep(holder);
            reading(space, true, |_| Job::template().queue(QUEUE))
        }
        Obstacle::Waiters => {
            let wait = |number| {
                tokio::spawn(other.take(Job::template().id(u64::MAX - number)).into_future())
            };
            let waiters: Vec<_> = (0..pile).map(wait).collect();
            tokio::time::sleep(Duration::from_secs(1)).await;
            // Calls go in order, so the server has seen them all once it has answered this.
            other.write(Flags { left: true, right: true }).await.unwrap();
            assert!(waiters.iter().all(|waiter| !waiter.is_finished()), "a waiter was refused");
            write_and_take(vec![space], TASKS, PAYLOAD)
        }
        Obstacle::Registrations => {
            let register = move |number| {
                let notify = other.notify(Job::template().id(u64::MAX - number)).into_future();
                async move { notify.await.map(keep) }
            };
            repeat(pile, register).await;
            write_and_take(vec![space], TASKS, PAYLOAD)
        }
        Obstacle::Subtypes if is_there => {
            repeat(PILE, move |id| other.write(SUBTYPES[id as usize % SUBTYPES.len()](id))).await;
            reading(space, true, |number| <dyn Broad>::template().id(scattered(number, PILE)))
        }
        Obstacle::Subtypes => {
            repeat(PILE, move |id| other.write(Only { id })).await;
            reading(space, true, |number| <dyn Narrow>::template().id(scattered(number, PILE)))
        }
    }
}

/// Until the runtime ends.
fn keep(value: impl Send + 'static) {
    tokio::spawn(async move {
        let _kept = value;
        std::future::pending::<()>().await;
    });
}

/// A server with both indexes.
fn filled(entries: u64, storage: Storage) -> Ours {
    let server = Ours::start(storage);
    single_threaded().block_on(async {
        let space = server.connect().await;
        fill(&space, entries).await;
        look_up_both_ways(&space).await;
        space.close().await;
    });
    server
}

/// The server's share of a core in percent, with idle clients and then with waiting ones.
async fn idle_load() -> [f64; 2] {
    // Two whole rounds of keep-alives.
    const SPAN: Duration = Duration::from_secs(20);
    let (server, mut spaces) = (Ours::start(Storage::Synced), Vec::new());
    for _ in 0..1000 {
        spaces.push(server.connect().await);
    }
    let load = async || {
        tokio::time::sleep(Duration::from_secs(2)).await;
        let before = server.cpu_seconds();
        tokio::time::sleep(SPAN).await;
        100.0 * (server.cpu_seconds() - before) / SPAN.as_secs_f64()
    };
    let connected = load().await;
    spaces.iter().for_each(|space| drop(tokio::spawn(space.take(Job::template()).into_future())));
    [connected, load().await]
}
