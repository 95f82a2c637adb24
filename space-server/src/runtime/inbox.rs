//! What a client has sent, and the engine has not had time or room for yet.

use std::collections::{BTreeSet, VecDeque};

use space_core::Vote;
use space_core::wire::{ClientMessage, Op, Order, Routed, StreamKind};

#[derive(Default)]
pub struct Inbox {
    /// These go first, and even while the others must wait.
    pub(super) control: VecDeque<ClientMessage>,
    pub(super) calls: VecDeque<ClientMessage>,
}

impl Inbox {
    pub fn is_empty(&self) -> bool {
        self.control.is_empty() && self.calls.is_empty()
    }

    pub fn has_control(&mut self) -> bool {
        while let Some(message) =
            self.calls.pop_front_if(|message| message.route() == StreamKind::Control)
        {
            self.control.push_back(message);
        }
        !self.control.is_empty()
    }

    /// Takes all of `messages`. It must be empty, unless they are all control.
    #[inline]
    pub fn fill(&mut self, messages: &mut Vec<ClientMessage>) {
        messages.iter().for_each(log_if_alarming);
        if self.is_empty() {
            let spare = std::mem::replace(&mut self.calls, std::mem::take(messages).into());
            *messages = spare.into();
            return messages.shrink_to(1024);
        }
        self.has_control();
        let abandoned = messages.iter().filter_map(|message| {
            if let ClientMessage::Abandon(id) = message { Some(*id) } else { None }
        });
        let abandoned: BTreeSet<_> = abandoned.collect();
        if !abandoned.is_empty() {
            // A call that ran after its `Abandon` would never be settled.
            self.calls
                .retain(|message| message.call_id().is_none_or(|id| !abandoned.contains(&id)));
        }
        self.control.extend(messages.drain(..));
    }
}

/// The engine does no IO, so what an operator must know of is logged on the way in.
fn log_if_alarming(message: &ClientMessage) {
    let Some((_, op)) = message.as_call() else { return };
    match op {
        Op::Force { transaction, verdict } => {
            tracing::warn!(%transaction, ?verdict, "asked to force a transaction's outcome, which can leave it half done");
        }
        Op::Rotate { access, grace, .. } => {
            tracing::info!(?access, grace = ?std::time::Duration::from(*grace), "asked to replace a token");
        }
        Op::OpenView { for_backup: true } => {
            tracing::info!("asked for a backup")
        }
        // A child's commit is rightly undone when an ancestor aborts.
        Op::Answer { participant, demand, vote: Vote::Aborted }
            if demand.order == Order::Commit && demand.transaction.parent().is_none() =>
        {
            tracing::error!(transaction = %demand.transaction, %participant, "a committed transaction is half done: a participant was forced to abort it");
        }
        _ => {}
    }
}
