//! Where an operation goes.

use std::time::Instant;

use space_core::TransactionId;
use space_core::wire::Reply;

use crate::space::Space;
use crate::transaction::{Binding, Transaction};

/// Where an operation goes.
#[derive(Clone, Debug)]
pub struct Target {
    pub(crate) space: Space,
    /// `None` also while the transaction has yet to choose its partition.
    pub(crate) under: Option<TransactionId>,
    pub(crate) binding: Option<Binding>,
}

/// A reply, the partition that gave it, and when its call was first sent.
pub(crate) type Answer = (Reply, Space, Instant);

impl Space {
    pub(crate) fn target(&self) -> Target {
        Target { space: self.clone(), under: None, binding: None }
    }
}

impl Transaction {
    pub(crate) fn target(&self) -> Target {
        let (under, binding) = self.binding();
        Target { space: self.space().clone(), under, binding }
    }
}

impl Target {
    pub(crate) fn put_under(&mut self, transaction: &Transaction) {
        (self.under, self.binding) = match self.space.is_same_client(transaction.space()) {
            true => transaction.binding(),
            false => (Some(transaction.id()), None),
        };
    }

    /// Whether calls can go straight to the one session that there is.
    #[inline]
    pub(crate) fn is_direct(&self) -> bool {
        self.binding.is_none() && self.space.is_direct()
    }

    /// What to make the operation with. Only a call that is routed needs it again.
    #[inline]
    pub(crate) fn take_under(&mut self) -> Option<TransactionId> {
        self.under.take()
    }
}
