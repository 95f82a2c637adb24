//! Lets a backup find a moment at which no transaction is committed in only some partitions.

use std::time::Duration;

use space_core::TransactionId;
use space_core::wire::{Reply, Span};

use crate::engine::ids::ClientKey;
use crate::engine::operations::state::Engine;
use crate::engine::operations::step::Step;
use crate::engine::transactions::{Role, Transaction};
use crate::engine::waiting::Wait;

/// The longest that a backup which has died keeps commits waiting.
const LONGEST: Duration = Duration::from_secs(5);
/// How often a commit that is held looks whether it may begin.
const LOOK_EVERY: Duration = Duration::from_millis(10);

fn involves_others(transaction: &Transaction) -> bool {
    matches!(&transaction.role, Role::Manager(manager) if !manager.participants().is_empty())
}

impl Engine {
    pub(in crate::engine::operations) fn hold_commits(
        &mut self,
        client: ClientKey,
        hold: Span,
    ) -> Step {
        let had_lasted = self.commit_holds.remove(&client).is_some_and(|until| until > self.now);
        self.commit_holds.retain(|_, until| *until > self.now);
        if hold == Span::ZERO {
            return Step::Answer(if had_lasted { Reply::Done } else { Reply::Nothing });
        }
        self.commit_holds.insert(client, self.now.after(hold.min(LONGEST.into())));
        let ending =
            self.transactions.iter().filter(|open| !open.is_active() && involves_others(open));
        Step::Answer(Reply::Count((ending.count() + self.completions.stored().count()) as u64))
    }

    /// Gives a wait if this active transaction must not begin to commit now.
    #[inline]
    pub(super) fn wait_if_held(&self, id: &TransactionId) -> Option<Step> {
        let is_held = self.commit_holds.values().any(|until| *until > self.now)
            && self.transactions.find(id.level()).is_some_and(involves_others);
        is_held.then(|| Step::Wait(Wait::Peer, self.now.after(LOOK_EVERY)))
    }
}
