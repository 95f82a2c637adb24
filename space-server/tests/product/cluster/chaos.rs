//! Faults under load. `SPACE_FAILOVERS` asks for a longer run, and `SPACE_SEED` for another.

use std::mem::discriminant;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use fastrand::Rng;
use rustix::process::Signal;
use tokio::task::JoinSet;

use super::history::{Event, Rest, check};
use super::members::{CLIENTS, Cluster};
use crate::support::*;

const ACCOUNTS: u64 = 4;

#[derive(Entry)]
struct Counter {
    value: u64,
}

#[derive(Entry)]
struct Account {
    number: u64,
    balance: i64,
}

#[derive(Entry)]
struct Transfer {
    id: u64,
}

#[derive(Default)]
struct Load {
    history: Mutex<Vec<Event>>,
    next_id: AtomicU64,
    is_over: AtomicBool,
}

#[derive(Clone, Copy)]
enum Client {
    Producer,
    Consumer,
    Raiser,
    Reader(usize),
    Teller,
}

impl Load {
    fn note(&self, event: Event) {
        self.history.lock().unwrap().push(event);
    }

    async fn play(self: Arc<Self>, client: Client, space: Space, mut rng: Rng) -> Done {
        for round in 1.. {
            let id = self.next_id.fetch_add(1, SeqCst);
            match client {
                _ if self.is_over.load(SeqCst) => break,
                Client::Producer => {
                    self.note(Event::Writing(id));
                    // The large ones take several entries of the log, and bring snapshots about.
                    space
                        .write(Blob {
                            id,
                            bytes: vec![7; if rng.u8(..40) == 0 { 300_000 } else { 10 }],
                        })
                        .await?;
                    self.note(Event::Wrote(id));
                }
                Client::Consumer => space
                    .take(Blob::template())
                    .timeout(ms(200))
                    .await?
                    .into_iter()
                    .for_each(|ticket| self.note(Event::Took(ticket.id))),
                Client::Raiser => {
                    self.note(Event::Raising(round));
                    let updated =
                        space.update(Counter::template(), Counter { value: round }).await?;
                    assert_eq!(
                        updated.map(|updated| updated.old.value),
                        Some(round - 1),
                        "an update was lost or repeated"
                    );
                    self.note(Event::Raised(round));
                }
                Client::Reader(reader) => {
                    self.note(Event::Reading(reader));
                    let counter = space.read(Counter::template()).await?;
                    self.note(Event::Read(reader, counter.value));
                }
                Client::Teller => {
                    match self.transfer(&space, id, rng.u64(..ACCOUNTS), rng.u64(..ACCOUNTS)).await
                    {
                        Ok(()) => self.note(Event::Transferred(id)),
                        Err(Error::Transaction(_)) => self.note(Event::NotTransferred),
                        Err(error) => return Err(error),
                    }
                }
            }
            tokio::time::sleep(ms(rng.u64(..10))).await;
        }
        space.close().await;
        Ok(())
    }

    /// It takes all accounts, in order, so that each transfer is an audit too.
    async fn transfer(&self, space: &Space, id: u64, from: u64, to: u64) -> Done {
        let (txn, mut total) = (space.begin().await?, 0);
        for number in 0..ACCOUNTS {
            let balance = txn.take(Account::template().number(number)).await?.balance;
            txn.write(Account {
                number,
                balance: balance + i64::from(number == to) - i64::from(number == from),
            })
            .await?;
            total += balance;
        }
        self.note(Event::Audited(total));
        txn.write(Transfer { id }).await?;
        txn.commit().await
    }

    /// Waits until each kind of client has got somewhere. One that has failed ends the test.
    async fn progress(&self, clients: &mut JoinSet<Done>) {
        let start = self.history.lock().unwrap().len();
        let kinds = [
            Event::Wrote(0),
            Event::Took(0),
            Event::Raised(0),
            Event::Read(0, 0),
            Event::Transferred(0),
        ];
        until(async || {
            assert!(
                clients.try_join_next().inspect(|ended| println!("{ended:?}")).is_none(),
                "a client has failed"
            );
            let history = &self.history.lock().unwrap()[start..];
            // The first few may have been answered before the fault.
            kinds.iter().all(|kind| {
                history.iter().filter(|event| discriminant(*event) == discriminant(kind)).count()
                    > 4
            })
        })
        .await;
    }
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    Isolate,
    IsolateFromClientsToo,
    /// Its packets arrive, and it gets none from the members.
    Deafen,
    Mute,
    Replace,
    /// The leader crashes around a promotion, and the next one around a removal.
    CrashAmidChanges,
    LosePackets,
    RestartAll,
}

/// With whether each strikes the leader.
const FAULTS: [(Fault, bool); 14] = [
    (Fault::Kill, true),
    (Fault::Kill, false),
    (Fault::Pause, true),
    (Fault::Pause, false),
    (Fault::Isolate, true),
    (Fault::Isolate, false),
    (Fault::IsolateFromClientsToo, true),
    (Fault::Deafen, true),
    (Fault::Mute, true),
    (Fault::Mute, false),
    (Fault::Replace, true),
    (Fault::CrashAmidChanges, false),
    (Fault::LosePackets, false),
    (Fault::RestartAll, false),
];

async fn strike(cluster: &mut Cluster, fault: Fault, victim: u64, rng: &mut Rng) {
    match fault {
        Fault::Kill => cluster.kill(victim).await,
        Fault::Pause => cluster.signal(victim, Signal::STOP),
        Fault::Isolate => cluster.isolate(victim),
        Fault::IsolateFromClientsToo => {
            cluster.isolate(victim);
            cluster.cut(CLIENTS, victim);
            cluster.cut(victim, CLIENTS);
        }
        Fault::Deafen => cluster.ids().into_iter().for_each(|other| cluster.cut(other, victim)),
        Fault::Mute => cluster.ids().into_iter().for_each(|other| cluster.cut(victim, other)),
        Fault::Replace => {
            let new = cluster.add().await;
            cluster.revive(new);
            cluster.settle().await;
            cluster.remove(victim).await;
        }
        Fault::CrashAmidChanges => {
            let mut crash = async |cluster: &mut Cluster, around: u64| {
                let leader = cluster.leader().await;
                tokio::time::sleep(ms(rng.u64(around - 100..around + 100))).await;
                cluster.kill(leader).await;
                cluster.revive(leader);
            };
            let new = cluster.add().await;
            cluster.revive(new);
            crash(cluster, 200).await;
            cluster.settle().await;
            let mut removal =
                cluster.shell.command(&format!("cluster remove {victim}")).spawn().unwrap();
            crash(cluster, 450).await;
            removal.kill().await.unwrap();
            cluster.remove(victim).await;
        }
        Fault::LosePackets => cluster.lose(0.1),
        Fault::RestartAll => {
            cluster.ids().into_iter().for_each(|id| cluster.signal(id, Signal::STOP));
            for id in cluster.ids() {
                cluster.kill(id).await;
            }
            cluster.start_all().await;
        }
    }
}

#[test]
fn through_every_kind_of_fault_clients_see_one_space() {
    let failovers: usize =
        std::env::var("SPACE_FAILOVERS").map_or(0, |count| count.parse().unwrap());
    run_for(ms(180_000) + ms(30_000) * failovers as u32, async {
        let mut rng = seeded();
        let (size, load, mut clients) =
            (if rng.u8(..3) == 1 { 5 } else { 3 }, Arc::new(Load::default()), JoinSet::new());
        let mut cluster = Cluster::start(size).await;
        let space = cluster.connect().await;
        space.write(Counter { value: 0 }).await?;
        space.write_all((0..ACCOUNTS).map(|number| Account { number, balance: 0 })).await?;
        let pairs = [0, 1].map(|reader| {
            [Client::Producer, Client::Consumer, Client::Reader(reader), Client::Teller]
        });
        for client in pairs.into_iter().flatten().chain([Client::Raiser]) {
            clients.spawn(Arc::clone(&load).play(client, cluster.connect().await, rng.fork()));
        }

        let (mut faults, mut outages, mut struck) = (Vec::new(), Vec::new(), 0);
        while struck < FAULTS.len() || outages.len() < failovers {
            if faults.is_empty() {
                faults.extend(FAULTS);
                rng.shuffle(&mut faults);
            }
            let ((fault, strikes_leader), leader) = (faults.remove(0), cluster.leader().await);
            let followers: Vec<_> = cluster.ids().into_iter().filter(|id| *id != leader).collect();
            let victim = if strikes_leader { leader } else { rng.choice(followers).unwrap() };
            strike(&mut cluster, fault, victim, &mut rng).await;
            let started = Instant::now();
            load.progress(&mut clients).await;
            println!(
                "{fault:?} of member {victim}, with {leader} leading: clients went on after {:.2?}",
                started.elapsed()
            );
            let outage = started.elapsed();
            if strikes_leader && cluster.leader().await != leader {
                outages.push(outage);
            }
            tokio::time::sleep(ms(rng.u64(..if strikes_leader { 200 } else { 1500 }))).await;
            match fault {
                Fault::Kill => cluster.revive(victim),
                Fault::Pause => cluster.signal(victim, Signal::CONT),
                _ => cluster.heal(),
            }
            // Sometimes the next fault comes while a member is still catching up.
            if rng.bool() {
                cluster.settle().await;
            }
            load.progress(&mut clients).await;
            struck += 1;
        }

        load.is_over.store(true, SeqCst);
        clients.join_all().await.into_iter().collect::<Done>()?;
        let mut rest = Rest { tickets: Vec::new(), transfers: Default::default() };
        while let Some(ticket) = space.take_if_exists(Blob::template()).await? {
            rest.tickets.push(ticket.id);
        }
        while let transfers = space.take_many(Transfer::template(), 4096).timeout(ms(0)).await?
            && !transfers.is_empty()
        {
            rest.transfers.extend(transfers.iter().map(|transfer| transfer.id));
        }
        let history = load.history.lock().unwrap();
        assert_eq!(check(&history, &rest), Ok(()));
        outages.sort_unstable();
        let (median, longest) = (outages[outages.len() / 2], outages[outages.len() - 1]);
        println!(
            "{size} members, {struck} faults, {} events, {} failovers: median {median:.2?}, longest {longest:.2?}",
            history.len(),
            outages.len()
        );
        Ok(())
    });
}
