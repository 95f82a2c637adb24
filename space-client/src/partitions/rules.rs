//! The rules that a client has learnt. They never change, so none is asked for twice.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock};

use hashbrown::HashMap;
use space_core::routing::Rule;
use space_core::shape::Name;
use tokio::sync::{Mutex, MutexGuard};

#[derive(Debug, Default)]
pub(crate) struct Rules {
    known: RwLock<HashMap<Name, Arc<Rule>>>,
    /// Calls wait here while one of them asks for a rule, so that they are sent in their order.
    line: Mutex<()>,
    in_line: AtomicUsize,
}

/// A place at the front of the line. The call must be sent without an `await` after it is dropped.
pub(crate) struct Front<'a> {
    _guard: MutexGuard<'a, ()>,
    _place: Place<'a>,
}

struct Place<'a>(&'a AtomicUsize);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Rules {
    pub fn get(&self, type_name: &str) -> Option<Arc<Rule>> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).get(type_name).cloned()
    }

    pub fn learn(&self, type_name: Name, rule: Rule) {
        self.known.write().unwrap_or_else(PoisonError::into_inner).insert(type_name, rule.into());
    }

    /// For when another space has taken the place of the old.
    pub fn forget(&self) {
        self.known.write().unwrap_or_else(PoisonError::into_inner).clear();
    }

    #[inline]
    pub fn has_line(&self) -> bool {
        self.in_line.load(SeqCst) > 0
    }

    /// Dropping the future leaves the line.
    pub async fn wait_in_line(&self) -> Front<'_> {
        self.in_line.fetch_add(1, SeqCst);
        let _place = Place(&self.in_line);
        Front { _guard: self.line.lock().await, _place }
    }
}
