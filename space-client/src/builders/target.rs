//! Where an operation goes, and with which templates.

use space_core::condition::EncodedTemplate;
use space_core::{Error, Template, TransactionId};

use crate::space::Space;
use crate::transaction::Transaction;

/// Where an operation goes.
#[derive(Debug)]
pub(crate) struct Target {
    pub space: Space,
    pub under: Option<TransactionId>,
}

/// One template or several, cut loose from the types and lifetimes that they came with.
#[derive(Debug)]
pub(super) struct Templates(pub Result<Vec<EncodedTemplate>, Error>);

impl Templates {
    pub fn new(template: &impl Template) -> Self {
        Self(Ok(Vec::new())).and(template)
    }

    pub fn and(self, template: &impl Template) -> Self {
        Self(self.0.and_then(|mut all| {
            all.push(template.__encode()?);
            Ok(all)
        }))
    }
}

impl Space {
    pub(crate) fn target(&self) -> Target {
        Target { space: self.clone(), under: None }
    }
}

impl Transaction {
    pub(crate) fn target(&self) -> Target {
        Target { space: self.space().clone(), under: Some(self.id()) }
    }
}
