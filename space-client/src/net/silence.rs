//! Decides when a connection that has gone quiet is to be replaced.

use std::time::Duration;

use quinn::Connection;

/// Silence is counted in ticks, not time, so that a stall of this process does not look like one.
pub(super) const TICK: Duration = Duration::from_millis(250);
/// With calls open, something is sent at least this often.
pub(super) const PING_TICKS: u32 = 3;
/// After this long with calls open and no packet, another connection is tried beside the first.
const SILENT_TICKS: u32 = PING_TICKS + 2;
/// After this long with calls open and nothing but QUIC's acknowledgements, the server does not work.
const UNANSWERED_TICKS: u32 = 14;
/// The longest that a transfer's connection is waited for, once its server can be reached again.
const LONGEST_GRACE_TICKS: u32 = 40;

pub(super) struct SilenceWatch<'a> {
    connection: &'a Connection,
    packets: u64,
    silent_ticks: u32,
    /// How long the silence had lasted when some server first answered a new connection.
    reached_at: Option<u32>,
    /// Whether that has been the same server.
    is_back: bool,
    /// The data and pulses that have come, and for how long none have. `None` if the server sends no pulses.
    answers: Option<(u64, u32)>,
}

impl<'a> SilenceWatch<'a> {
    pub fn new(connection: &'a Connection, has_pulse: bool) -> Self {
        let answers = has_pulse.then_some((0, 0));
        Self { connection, packets: 0, silent_ticks: 0, reached_at: None, is_back: false, answers }
    }

    /// Gives the round trip if anything has come since the last tick.
    pub fn tick(&mut self, expects_an_answer: bool) -> Option<Duration> {
        let stats = self.connection.stats();
        if let Some((answers, ticks)) = &mut self.answers {
            let before =
                std::mem::replace(answers, stats.frame_rx.stream + stats.frame_rx.datagram);
            // After an outage, the server gets its time afresh.
            *ticks = if *answers == before && self.silent_ticks < SILENT_TICKS {
                ticks.saturating_add(expects_an_answer.into())
            } else {
                0
            };
        }
        // Frames, unlike datagrams, count only what came from the peer.
        let packets = stats.frame_rx.acks + stats.frame_rx.stream;
        if packets != self.packets {
            *self = Self { packets, answers: self.answers, ..Self::new(self.connection, false) };
            return Some(stats.path.rtt);
        } else if expects_an_answer || self.silent_ticks >= SILENT_TICKS {
            self.silent_ticks = self.silent_ticks.saturating_add(1);
        }
        None
    }

    pub fn is_silent(&self) -> bool {
        self.is_past(self.silent_ticks, SILENT_TICKS)
    }

    /// Whether the server's QUIC is there, but the server does nothing.
    pub fn is_only_acknowledged(&self) -> bool {
        self.answers.is_some_and(|(_, ticks)| self.is_past(ticks, UNANSWERED_TICKS))
    }

    fn is_past(&self, ticks: u32, limit: u32) -> bool {
        let slowness = || self.connection.rtt().saturating_sub(TICK / 4) * 4;
        ticks >= limit && TICK.saturating_mul(ticks - limit) >= slowness()
    }

    /// Whether to give the connection up for this one, although a transfer would then start again.
    ///
    /// After an outage, QUIC may take as long again to try the old connection. If only another
    /// member answers, the old one is more likely gone.
    pub fn is_past_grace(&mut self, replacement: &Connection) -> bool {
        let reached_at = *self.reached_at.get_or_insert(self.silent_ticks);
        self.is_back |= replacement.remote_address() == self.connection.remote_address();
        let grace = if self.is_back {
            (reached_at + SILENT_TICKS).min(LONGEST_GRACE_TICKS)
        } else {
            PING_TICKS
        };
        self.silent_ticks - reached_at >= grace
    }
}
