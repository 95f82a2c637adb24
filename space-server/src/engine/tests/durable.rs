//! An engine that can be restarted.

use super::rig::*;

pub const DOWNTIME: u64 = 1000;

/// An engine whose effects go to a perfect journal.
pub struct Durable {
    pub rig: Rig,
    pub stored: Stored,
}

impl Durable {
    pub fn new(rig: Rig) -> Self {
        Self { rig, stored: Stored::default() }
    }

    /// Stores what has happened, and says how urgent that was.
    pub fn store(&mut self) -> Option<Urgency> {
        let batch = self.rig.engine.poll_effects()?;
        batch.effects.into_iter().for_each(|effect| self.stored.apply(effect));
        Some(batch.urgency)
    }

    pub fn restart_at(&mut self, wall: Time) -> &mut Rig {
        self.store();
        self.assert_that_a_snapshot_says_the_same();
        self.recover(wall)
    }

    /// Recovers from what is stored, which need not be the rig's.
    pub fn restart_without_a_look(&mut self) -> &mut Rig {
        self.recover(self.rig.now)
    }

    fn recover(&mut self, wall: Time) -> &mut Rig {
        let run = crate::journal::next_run(self.stored.run, false, wall);
        let now = wall.max(self.stored.time);
        self.rig.restart(Engine::recover(self.stored.clone(), run, Limits::default(), wall), now);
        &mut self.rig
    }

    pub fn restart(&mut self) -> &mut Rig {
        self.restart_at(self.rig.now.after(ms(DOWNTIME)))
    }

    fn assert_that_a_snapshot_says_the_same(&self) {
        let (mut effects, mut cursor) = self.rig.engine.begin_snapshot();
        while !cursor.is_done() {
            effects.extend(self.rig.engine.continue_snapshot(&mut cursor, 1));
        }
        let mut replica = Stored::default();
        self.stored.clone().into_effects().for_each(|effect| replica.apply(effect));
        assert_eq!(Stored { format: self.stored.format, ..replica }, self.stored);
        let mut copy = Stored::default();
        effects.into_iter().for_each(|effect| copy.apply(effect));
        let parts = |stored: Stored| {
            {
                // A snapshot leaves out who has confirmed a commit, and locks on what has expired.
                let pending: Vec<_> = stored.pending.into_keys().collect();
                (
                    stored.entries,
                    stored.marks,
                    stored.shapes,
                    (stored.keyring, stored.named_tokens),
                    stored.registrations,
                    stored.clients,
                    stored.receipts,
                    pending,
                    stored.staged.into_keys().collect::<Vec<_>>(),
                )
            }
        };
        assert_eq!(parts(copy), parts(self.stored.clone()));
    }
}
