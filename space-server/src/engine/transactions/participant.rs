//! What this space knows of a transaction that another space manages.

use space_core::transaction_key::TransactionKey;
use space_core::wire::{Demand, Order};

use crate::engine::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinState {
    /// It is only an ancestor of a transaction that this space works under.
    None,
    Asked,
    Joined,
}

#[derive(Debug)]
pub struct Participant {
    join_state: JoinState,
    /// The demand that is still to be answered.
    asked: Option<Demand>,
    manager_heard: Time,
    is_asking: bool,
    /// The transaction's key, once its manager has confirmed that.
    pub key: Option<TransactionKey>,
    /// How many bytes it had freed at its manager, which is another partition, when this one joined.
    pub credit: usize,
}

impl Participant {
    pub fn new(now: Time) -> Self {
        Self {
            join_state: JoinState::None,
            asked: None,
            manager_heard: now,
            is_asking: false,
            key: None,
            credit: 0,
        }
    }

    pub fn join_state(&self) -> JoinState {
        self.join_state
    }

    pub fn set_join_state(&mut self, state: JoinState) {
        self.join_state = state;
    }

    pub fn open_demand(&self) -> Option<&Demand> {
        self.asked.as_ref()
    }

    pub fn set_open_demand(&mut self, demand: Demand) {
        self.asked = Some(demand);
    }

    /// The open demand, if it only asks for a vote.
    pub fn take_prepare(&mut self) -> Option<Demand> {
        self.asked.take_if(|demand| demand.order == Order::Prepare)
    }

    pub fn manager_heard(&self) -> Time {
        self.manager_heard
    }

    pub fn note_manager_heard(&mut self, now: Time) {
        self.manager_heard = now;
    }

    /// False if a question to the manager is under way already.
    pub fn begin_asking(&mut self) -> bool {
        !std::mem::replace(&mut self.is_asking, true)
    }

    pub fn end_asking(&mut self) {
        self.is_asking = false;
    }
}
