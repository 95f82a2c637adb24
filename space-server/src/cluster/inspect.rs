//! Lets another thread see how the cluster stands.

use std::any::Any;
use std::rc::Rc;

use super::backend::MemberBackend;
use super::status::Status;
use crate::runtime::{Backend, Inspector};

/// `None` unless the server is a member of a cluster.
pub async fn cluster_status(inspector: &Inspector) -> Option<Status> {
    let status = async |backend: Rc<dyn Backend>| {
        let member: &MemberBackend = (&*backend as &dyn Any).downcast_ref()?;
        Some(member.node.status.borrow().clone())
    };
    inspector.visit(status).await?
}
