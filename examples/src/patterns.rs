//! Runs the code of `docs/patterns.md` under contention.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::try_join_all;
use space_client::{Error, Space};
use space_server::Server;

const CLIENTS: usize = 8;
const MINUTE: Duration = Duration::from_secs(60);

macro_rules! pattern {
    ($title:literal) => {
        include!(concat!(env!("OUT_DIR"), "/", $title));
        use super::*;
    };
}

async fn server() -> (Server, Space) {
    let server = Server::builder().manual_clock().start().await.unwrap();
    let space = server.space();
    (server, space)
}

/// Has several clients do the same at once.
async fn contend<T>(server: &Server, work: impl AsyncFn(&Space) -> Result<T, Error>) -> Vec<T> {
    let clients = try_join_all((0..CLIENTS).map(|_| Space::connect(server.url()))).await.unwrap();
    try_join_all(clients.iter().map(|space| work(space))).await.unwrap()
}

/// Counts how many are inside at once.
#[derive(Default)]
struct Room {
    inside: AtomicU32,
    most: AtomicU32,
}

impl Room {
    async fn visit(&self) {
        self.most.fetch_max(self.inside.fetch_add(1, SeqCst) + 1, SeqCst);
        tokio::time::sleep(Duration::from_millis(10)).await;
        self.inside.fetch_sub(1, SeqCst);
    }
}

mod idempotency {
    pattern!("Idempotency keys");

    #[tokio::test]
    async fn a_request_places_one_order_until_its_key_expires() {
        let ((server, space), order) = (server().await, Order { item: "tea".into() });
        for orders in 1..=2 {
            let placed = contend(&server, async |space| place(space, "k1", &order).await).await;
            assert_eq!(placed.iter().filter(|is_new| **is_new).count(), 1);
            assert_eq!(space.count(Order::template()).await, Ok(orders));
            server.advance(24 * 60 * MINUTE).await;
        }
    }
}

mod unique_jobs {
    pattern!("Unique jobs and debouncing");

    #[tokio::test]
    async fn one_job_waits_beside_one_that_runs_and_a_burst_of_changes_makes_one() {
        let (server, space) = server().await;
        let running = space.begin().await.unwrap();
        for _ in 0..2 {
            contend(&server, async |space| soon(space, 1).await).await;
            assert_eq!(running.remove_all(Reindex::template()).await, Ok(1));
        }
        running.commit().await.unwrap();
        for _ in 0..3 {
            contend(&server, async |space| when_quiet(space, 1).await).await;
            server.advance(MINUTE / 2).await;
            assert_eq!(space.count(Reindex::template()).await, Ok(0));
        }
        server.advance(MINUTE).await;
        assert_eq!(space.count(Reindex::template()).await, Ok(1));
    }
}

mod versions {
    pattern!("Optimistic versions");

    #[tokio::test]
    async fn no_edit_is_lost() {
        let (server, space) = server().await;
        space.write(Page { name: "a".into(), version: 0, text: String::new() }).await.unwrap();
        contend(&server, async |space| edit(space, "a", |text| format!("{text}x")).await).await;
        assert_eq!(space.take(Page::template()).await.unwrap().text, "x".repeat(CLIENTS));
    }
}

mod lock {
    pattern!("Lock");

    #[tokio::test]
    async fn one_holds_it_at_a_time_from_the_start() {
        let ((server, space), room) = (server().await, Room::default());
        contend(&server, async |space| alone(space, "a", async |_| room.visit().await).await).await;
        assert_eq!((room.most.load(SeqCst), space.count(Lock::template()).await), (1, Ok(1)));
    }
}

mod election {
    pattern!("Leader election with a fence");

    #[tokio::test]
    async fn leaders_follow_a_dead_one_and_each_other_with_rising_fences() {
        let ((server, space), room) = (server().await, Room::default());
        let dead = space.write(Leader { of: "a".into() }).lease(MINUTE).await.unwrap();
        let fences = std::sync::Mutex::new(vec![dead.fence()]);
        let work = async |fence| {
            fences.lock().unwrap().push(fence);
            server.advance(MINUTE).await;
            room.visit().await;
        };
        tokio::join!(contend(&server, async |space| lead(space, "a", work).await), async {
            while server.stats().await.unwrap().registrations < CLIENTS {}
            server.advance(MINUTE).await;
        });
        let fences = fences.into_inner().unwrap();
        assert!(fences.is_sorted_by(|earlier, later| earlier < later));
        assert_eq!((room.most.load(SeqCst), fences.len()), (1, CLIENTS + 1));
    }
}

mod permits {
    pattern!("A rate limit, and a limit on concurrency");

    #[tokio::test]
    async fn no_more_run_at_once_than_there_are_permits() {
        let ((server, space), room) = (server().await, Room::default());
        let work = async |space: &Space| {
            set_up(space, "a", 3).await?;
            with_permit(space, "a", room.visit()).await
        };
        contend(&server, work).await;
        assert!(room.most.load(SeqCst) <= 3);
        assert_eq!(space.count(Permit::template()).await, Ok(3));
    }

    #[tokio::test]
    async fn no_more_pass_in_a_window_than_there_are_permits() {
        let ((server, _), passed) = (server().await, AtomicU32::new(0));
        let work = async |space: &Space| {
            set_up(space, "a", 2).await?;
            throttle(space, "a", MINUTE).await?;
            Ok(passed.fetch_add(1, SeqCst))
        };
        tokio::join!(contend(&server, work), async {
            for due in [2, 4, 6] {
                while passed.load(SeqCst) < due
                    || server.stats().await.unwrap().waiters < CLIENTS - due as usize
                {
                    tokio::task::yield_now().await;
                }
                assert_eq!(passed.load(SeqCst), due);
                server.advance(MINUTE).await;
            }
        });
    }
}

mod presence {
    pattern!("Presence");

    #[tokio::test]
    async fn a_node_has_left_once_when_its_last_process_has() {
        let ((server, space), left) = (server().await, AtomicU32::new(0));
        let life = async {
            while server.stats().await.unwrap().registrations == 0 {}
            let mut processes = tokio::task::JoinSet::new();
            for _ in 0..CLIENTS {
                let space = server.space();
                processes.spawn(async move { be_present(&space, "a").await });
            }
            // All but the last to come lose their leases.
            for _ in 1..CLIENTS {
                assert_eq!(processes.join_next().await.unwrap().unwrap(), Err(Error::UnknownLease));
            }
            server.advance(MINUTE).await;
            assert_eq!((space.count(Online::template()).await, left.load(SeqCst)), (Ok(1), 0));
            processes.shutdown().await;
            server.advance(MINUTE).await;
            while left.load(SeqCst) == 0 {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            ended = watch(&space, |_| _ = left.fetch_add(1, SeqCst)) => panic!("{ended:?}"),
            () = life => assert_eq!(left.load(SeqCst), 1),
        }
    }
}
