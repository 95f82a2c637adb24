//! A network link as a relay plays it: a delay, a rate with a bounded queue, loss and outages.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use tokio::time::Instant;

/// What fits an Ethernet frame.
const LARGEST_PACKET: usize = 1472;
/// A queue holds a round trip's worth of packets, as routers are commonly set up, and at least this.
const SHORTEST_QUEUE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub round_trip: Duration,
    /// In each direction, like the rate.
    pub loss_percent: f64,
    pub megabits: f64,
    /// How often an outage ends, and how long it lasts.
    pub outages: Option<(Duration, Duration)>,
}

impl Link {
    pub const fn new(round_trip_ms: u64, loss_percent: f64, megabits: f64) -> Self {
        Self {
            round_trip: Duration::from_millis(round_trip_ms),
            loss_percent,
            megabits,
            outages: None,
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ms, {}% loss, {} Mbit/s",
            self.round_trip.as_millis(),
            self.loss_percent,
            self.megabits
        )
    }
}

/// From `300,5,2`: the round trip in milliseconds, the loss in percent, and the rate in Mbit/s.
impl FromStr for Link {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split(',').map(str::parse).collect::<Result<Vec<f64>, _>>().as_deref() {
            Ok(&[round_trip, loss, rate]) => Ok(Self::new(round_trip as u64, loss, rate)),
            _ => Err("a link is MILLISECONDS,LOSS_PERCENT,MEGABITS"),
        }
    }
}

/// One direction of a link.
pub struct Direction {
    started: Instant,
    busy_until: Instant,
}

impl Direction {
    pub fn new() -> Self {
        Self { started: Instant::now(), busy_until: Instant::now() }
    }

    /// When a packet that is sent now arrives, if it does.
    pub fn arrival(
        &mut self,
        link: &Link,
        bytes: usize,
        rng: &mut fastrand::Rng,
    ) -> Option<Instant> {
        let now = Instant::now();
        let is_out = link.outages.is_some_and(|(every, length)| {
            (now - self.started).as_nanos() % every.as_nanos() >= (every - length).as_nanos()
        });
        let leaves = self.busy_until.max(now);
        if is_out || bytes > LARGEST_PACKET || leaves - now > link.round_trip.max(SHORTEST_QUEUE) {
            return None;
        }
        self.busy_until =
            leaves + Duration::from_secs_f64(8.0 * bytes as f64 / 1e6 / link.megabits);
        (100.0 * rng.f64() >= link.loss_percent).then(|| self.busy_until + link.round_trip / 2)
    }
}

/// `SPACE_SEED` picks other random choices. A failing test shows what it printed.
pub fn seeded() -> fastrand::Rng {
    let seed = std::env::var("SPACE_SEED").map_or(0, |seed| seed.parse().unwrap());
    eprintln!("SPACE_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}
