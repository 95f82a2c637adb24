//! Gives out the credentials, and replaces a token.

use space_core::wire::{Access, Reply, Secret, Span};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::{Credentials, Tokens};
use crate::engine::persistence::{Effect, Urgency};

impl Engine {
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Tokens that were rotated before a recovery stay in force.
    pub fn with_credentials(mut self, mut credentials: Credentials) -> Self {
        credentials.restore_keyring(self.credentials.keyring().cloned());
        self.credentials = credentials;
        self
    }

    /// The new tokens, once after each rotation.
    pub fn poll_rotation(&mut self) -> Option<Tokens> {
        self.credentials.poll_rotation()
    }

    pub(super) fn rotate(
        &mut self,
        access: Access,
        token: &Secret<String>,
        grace: Span,
    ) -> CallResult {
        let keyring = self.credentials.rotate(access, token, self.now, self.now.after(grace))?;
        self.recorder.record(Urgency::Always, || Effect::Rotated(Box::new(keyring.clone())));
        Ok(Step::Changed(Reply::Done))
    }
}
