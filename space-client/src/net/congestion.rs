//! How fast a connection sends.
//!
//! Cubic takes every lost packet for a full queue, and so crawls on a link that loses packets at
//! random. quinn's BBR does not, but floods a narrow link, and control then waits in that flood.
//! So this is quinn's Cubic, told only of the losses that come with another sign of congestion.
//! `docs/performance.md` has the figures of all three.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use quinn::Connection;
use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// Below this round trip, Cubic recovers so fast that no loss need be doubted.
const NEARBY: Duration = Duration::from_millis(5);
/// A round trip that is longer than the shortest by this share of it has waited in a queue.
const QUEUE_SHARE: u32 = 4;
/// Losing more than one byte in so many is congestion, even where the queue is too short to show.
const HEAVY_LOSS: u64 = 8;
/// The share of losses is taken over about this many bytes, or two windows if that is more.
const SAMPLE_BYTES: u64 = 128 << 10;

/// A connection that sends little forgets congestion after this long.
const MEMORY: Duration = Duration::from_secs(1);
/// From a window of fewer initial ones than this, a new connection would soon be faster.
const SMALL_WINDOWS: u64 = 8;

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let signs = Signs::default();
        Box::new(Window {
            cubic: cubic(now, mtu),
            mtu,
            signs,
            congested: None,
            has_path_narrowed: false,
            started: now,
            is_lifted: Arc::default(),
        })
    }
}

fn cubic(now: Instant, mtu: u16) -> Box<dyn Controller> {
    Arc::new(CubicConfig::default()).build(now, mtu)
}

#[derive(Clone, Copy, Default)]
struct Signs {
    round_trip: Duration,
    /// Since the connection was last idle, since a route can change. `None` before the first.
    shortest_round_trip: Option<Duration>,
    latest_round_trip: Duration,
    acknowledged: u64,
    lost: u64,
}

impl Signs {
    fn show_congestion(&self) -> bool {
        let shortest = self.shortest_round_trip.unwrap_or_default();
        shortest < NEARBY
            || self.round_trip > shortest + shortest / QUEUE_SHARE
            || self.are_losses_heavy()
    }

    fn are_losses_heavy(&self) -> bool {
        self.lost * HEAVY_LOSS > (self.acknowledged + self.lost).max(SAMPLE_BYTES / 2)
    }
}

struct Window {
    cubic: Box<dyn Controller>,
    mtu: u16,
    signs: Signs,
    /// When Cubic was last told of congestion.
    congested: Option<Instant>,
    /// The path has just turned out to drop large packets, which explains the losses so far.
    has_path_narrowed: bool,
    /// The loss of a packet that was sent before this says nothing.
    started: Instant,
    is_lifted: Arc<AtomicBool>,
}

impl Window {
    /// Cubic never returns to slow start, so old losses would make the next large entry crawl.
    fn forget_congestion(&mut self, now: Instant) {
        (self.cubic, self.congested, self.started) = (cubic(now, self.mtu), None, now);
        self.signs.lost = 0;
    }

    fn is_small(&self) -> bool {
        self.cubic.window() < SMALL_WINDOWS * self.cubic.initial_window()
    }
}

/// For a connection that is about to be closed. quinn holds the closing packet back while the
/// window is full, and then never sends it, so the peer would not learn why it was closed.
pub(super) fn lift_window(connection: &Connection) {
    if let Ok(window) = connection.congestion_state().into_any().downcast::<Window>() {
        window.is_lifted.store(true, Ordering::Relaxed);
    }
}

impl Controller for Window {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        is_idle: bool,
        rtt: &RttEstimator,
    ) {
        let signs = &mut self.signs;
        let latest = now.saturating_duration_since(sent);
        (signs.round_trip, signs.latest_round_trip) = (rtt.get(), latest);
        signs.shortest_round_trip =
            Some(signs.shortest_round_trip.map_or(latest, |least| least.min(latest)));
        signs.acknowledged += bytes;
        if signs.acknowledged > SAMPLE_BYTES.max(2 * self.cubic.window()) {
            (signs.acknowledged, signs.lost) = (signs.acknowledged / 2, signs.lost / 2);
        }
        self.cubic.on_ack(now, sent, bytes, is_idle, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, is_idle: bool, largest: Option<u64>) {
        // So few packets make no queue of their own.
        let (signs, is_light) = (&mut self.signs, in_flight <= self.cubic.initial_window());
        let has_moved = is_light
            && signs
                .shortest_round_trip
                .is_some_and(|shortest| signs.latest_round_trip > 2 * shortest + NEARBY);
        if is_idle && in_flight == 0 || has_moved {
            signs.shortest_round_trip = Some(signs.latest_round_trip);
        }
        if self.is_small()
            && self
                .congested
                .is_some_and(|then| has_moved || is_idle && is_light && now > then + MEMORY)
        {
            self.forget_congestion(now);
        }
        self.cubic.on_end_acks(now, in_flight, is_idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        // Random losses can look like a narrower path too.
        if std::mem::take(&mut self.has_path_narrowed)
            && (self.is_small() || self.signs.are_losses_heavy())
        {
            self.forget_congestion(now);
        }
        if sent < self.started {
            return;
        }
        self.signs.lost += lost;
        // With nothing lost, a router has marked a packet to say that its queue is filling.
        if is_persistent || lost == 0 || self.signs.show_congestion() {
            self.congested = Some(now);
            self.cubic.on_congestion_event(now, sent, is_persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        (self.has_path_narrowed, self.mtu) = (mtu < self.mtu, mtu);
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        if self.is_lifted.load(Ordering::Relaxed) { u64::MAX } else { self.cubic.window() }
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            cubic: self.cubic.clone_box(),
            is_lifted: Arc::clone(&self.is_lifted),
            ..*self
        })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_of_packets_that_were_too_large_for_the_path_are_forgotten() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut window = Arc::new(Factory).build(start, 1200);
        let initial = window.window();
        window.on_mtu_update(1452);
        (1..9).for_each(|second| window.on_congestion_event(at(second), at(second), false, 1452));
        assert!(window.window() < initial);

        window.on_mtu_update(1200);
        (10..14).for_each(|second| window.on_congestion_event(at(second), at(9), false, 1452));
        assert_eq!(window.window(), initial);
        window.on_congestion_event(at(15), at(14), false, 1200);
        assert!(window.window() < initial);
    }
}
