//! Clients of every kind on a cluster, whose history is checked at the end.

use std::mem::discriminant;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use fastrand::Rng;
use tokio::task::JoinSet;

use super::history::{Event, Rest, check};
use super::members::Cluster;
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
struct Shared {
    history: Mutex<Vec<Event>>,
    next_id: AtomicU64,
    is_over: AtomicBool,
    /// When each client that makes single calls was last answered.
    answered: Mutex<Vec<Instant>>,
}

#[derive(Clone, Copy)]
enum Client {
    Producer,
    Consumer,
    Raiser,
    Reader(usize),
    Teller,
}

impl Shared {
    fn note(&self, event: Event) {
        self.history.lock().unwrap().push(event);
    }

    async fn play(self: Arc<Self>, client: Client, space: Space, mut rng: Rng) -> Done {
        let number = {
            let mut answered = self.answered.lock().unwrap();
            (!matches!(client, Client::Teller))
                .then(|| answered.push(Instant::now()))
                .map(|()| answered.len() - 1)
        };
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
            number
                .into_iter()
                .for_each(|number| self.answered.lock().unwrap()[number] = Instant::now());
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
}

pub struct Load {
    shared: Arc<Shared>,
    clients: JoinSet<Done>,
    space: Space,
}

impl Load {
    pub async fn start(cluster: &Cluster, rng: &mut Rng) -> Result<Self, Error> {
        let (space, shared, mut clients) =
            (cluster.connect().await, Arc::new(Shared::default()), JoinSet::new());
        space.write(Counter { value: 0 }).await?;
        space.write_all((0..ACCOUNTS).map(|number| Account { number, balance: 0 })).await?;
        let pairs = [0, 1].map(|reader| {
            [Client::Producer, Client::Consumer, Client::Reader(reader), Client::Teller]
        });
        for client in pairs.into_iter().flatten().chain([Client::Raiser]) {
            clients.spawn(Arc::clone(&shared).play(client, cluster.connect().await, rng.fork()));
        }
        Ok(Self { shared, clients, space })
    }

    /// Waits until each kind of client has got somewhere. One that has failed ends the test.
    pub async fn progress(&mut self) {
        let start = self.shared.history.lock().unwrap().len();
        let kinds = [
            Event::Wrote(0),
            Event::Took(0),
            Event::Raised(0),
            Event::Read(0, 0),
            Event::Transferred(0),
        ];
        until(async || {
            assert!(
                self.clients.try_join_next().inspect(|ended| println!("{ended:?}")).is_none(),
                "a client has failed"
            );
            let history = &self.shared.history.lock().unwrap()[start..];
            // The first few may have been answered before the fault.
            kinds.iter().all(|kind| {
                history.iter().filter(|event| discriminant(*event) == discriminant(kind)).count()
                    > 4
            })
        })
        .await;
    }

    /// Watches until `during` has ended and each client has then been answered twice, since one answer
    /// may have been on its way. Gives the longest that any went without, and fails if that passes `limit`.
    pub async fn longest_silence(
        &self,
        limit: Duration,
        during: impl Future<Output = ()>,
    ) -> Duration {
        let (began, mut longest) = (Instant::now(), Duration::ZERO);
        let least_lucky = || self.shared.answered.lock().unwrap().iter().copied().min().unwrap();
        let all_served = async {
            during.await;
            for _ in 0..2 {
                let since = Instant::now();
                while least_lucky() < since {
                    tokio::time::sleep(ms(5)).await;
                }
            }
        };
        let mut all_served = std::pin::pin!(all_served);
        while tokio::time::timeout(ms(10), &mut all_served).await.is_err() {
            longest = longest.max(least_lucky().max(began).elapsed());
            assert!(
                longest <= limit,
                "a majority is well, but a client has had no answer for {longest:.1?}"
            );
        }
        longest
    }

    /// Stops the clients, checks their history against what is left, and gives its length.
    pub async fn finish(self) -> Result<usize, Error> {
        let Self { shared, clients, space } = self;
        shared.is_over.store(true, SeqCst);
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
        let history = shared.history.lock().unwrap();
        assert_eq!(check(&history, &rest), Ok(()));
        Ok(history.len())
    }
}
