//! What a client has sent, and the engine has not had time or room for yet.

use std::collections::{BTreeSet, VecDeque};
use std::mem::take;

use space_core::wire::{ClientMessage, Op, Order, Routed, StreamKind};
use space_core::{RawEntry, Vote};

use crate::engine::CheckedEntries;

#[derive(Default)]
pub struct Inbox {
    /// These go first, and even while the others must wait.
    pub(super) control: VecDeque<ClientMessage>,
    pub(super) calls: VecDeque<ClientMessage>,
    /// The large entries of `calls`.
    unchecked: Vec<RawEntry>,
    pub(super) checked: CheckedEntries,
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

    /// Checks its large entries on another thread. Dropping it leaves them to the engine.
    pub(super) async fn check_large_entries(&mut self) {
        if !self.unchecked.is_empty() {
            let (entries, mut checked) = (take(&mut self.unchecked), take(&mut self.checked));
            let check = tokio::task::spawn_blocking(move || {
                checked.add(entries);
                checked
            });
            self.checked = check.await.unwrap_or_default();
        }
    }

    /// Lets go of the entries of calls that have been handled.
    pub(super) fn forget_checks(&mut self) {
        if self.calls.is_empty() {
            self.checked = CheckedEntries::default();
        }
    }

    /// Takes all of `messages`. It must be empty, unless they are all control.
    #[inline]
    pub fn fill(&mut self, messages: &mut Vec<ClientMessage>) {
        messages.iter().for_each(log_if_alarming);
        let entries = messages.iter().filter_map(Routed::first_entry);
        self.unchecked.extend(
            entries.filter(|entry| entry.body().len() > CheckedEntries::WORTHWHILE_BYTES).cloned(),
        );
        if self.is_empty() {
            let spare = std::mem::replace(&mut self.calls, take(messages).into());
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
