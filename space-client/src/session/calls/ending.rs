//! Ends the calls that will not be answered: at a close, and when the server is gone or has forgotten them.

use std::time::Duration;

use space_core::Error;

use super::{Calls, Phase};
use crate::session::open_call::{Caller, OpenCall, Sent, ServerHolds, Stage};

impl Calls {
    pub fn give_up(&mut self, cause: &Error, overdue: impl Fn(Duration) -> bool) {
        let failed = self.select(|call| {
            call.is_unanswered()
                && overdue(call.opened.map_or(Duration::ZERO, |time| time.elapsed()))
        });
        // Their error has no room for the cause.
        if failed.iter().any(|id| self.open.get(*id).is_some_and(OpenCall::may_have_taken_effect)) {
            tracing::warn!(%cause, "the outcome of some calls is unknown");
        }
        failed.into_iter().for_each(|id| self.fail(id, cause));
    }

    pub fn forgotten(&mut self) {
        for id in self.select(OpenCall::may_have_taken_effect) {
            self.finish(id, Stage::Failed(Error::OutcomeUnknown));
        }
        self.has_given_up |= self.owes_a_give_back();
        self.abandoned.clear();
        self.reserve.clear();
    }

    pub fn begin_close(&mut self) {
        if self.phase != Phase::Open {
            return;
        }
        self.reserve.clear();
        (self.phase, self.renews_while_closing) = (Phase::Closing, true);
        let withdrawn = self.select(|call| match (&call.stage, &call.caller) {
            (_, Caller::Nobody) | (Stage::Failed(_), _) => false,
            _ if call.sent == Sent::Never => true,
            _ => matches!(call.server_holds, ServerHolds::Entry | ServerHolds::Lease),
        });
        for id in withdrawn {
            self.withdraw(id, Error::Closed);
        }
    }

    /// Whether leaving now could leave an entry taken or locked.
    pub fn has_unconfirmed(&self) -> bool {
        !self.abandoned.is_empty()
            || self
                .open
                .iter()
                .any(|(_, call)| call.server_holds == ServerHolds::Change && call.is_unanswered())
    }

    fn owes_a_give_back(&self) -> bool {
        self.abandoned.values().any(|held| *held == ServerHolds::Entry)
    }

    /// Once it has ended: whether the server is known to have done all that closing asks of it.
    pub fn is_close_confirmed(&self, has_open_transactions: bool) -> bool {
        !self.has_given_up
            && (self.has_farewell || !(has_open_transactions || self.has_lost_an_abort))
    }

    pub fn end(&mut self) {
        if self.phase != Phase::Ended && !self.has_farewell {
            self.has_given_up |= self.owes_a_give_back();
        }
        (self.phase, self.renews_while_closing) = (Phase::Ended, false);
        self.give_up(&Error::Closed, |_| true);
    }
}
