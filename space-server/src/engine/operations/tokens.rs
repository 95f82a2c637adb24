//! Gives out the credentials, and replaces, adds and revokes tokens.

use space_core::wire::{
    Access, Failure, Features, Reply, Secret, ServerMessage, Span, TokenDefinition, TokenId,
};

use super::state::Engine;
use super::step::{CallResult, Step};
use crate::engine::clients::{Credentials, StoredToken, Tokens};
use crate::engine::cost::spend;
use crate::engine::ids::ClientKey;
use crate::engine::persistence::{Effect, Format, Urgency};

impl Engine {
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Tokens that were rotated or created before a recovery stay in force.
    pub fn with_credentials(mut self, mut credentials: Credentials) -> Self {
        credentials.restore(self.credentials.keyring().cloned(), self.credentials.named().clone());
        credentials.admit_partitions(self.layout().map(|layout| layout.token.clone()));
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

    pub(super) fn create_token(&mut self, definition: &TokenDefinition) -> CallResult {
        if self.format < Format::V2 {
            return Err(Failure::Invalid("named tokens need all members of the cluster to be upgraded and to have been reached; see `space cluster status`".to_owned()));
        }
        let token = StoredToken {
            id: TokenId(self.new_id().serial.0),
            created: self.clock_offset.to_wall(self.now).into(),
            definition: definition.clone(),
        };
        spend(self.credentials.named().len());
        self.credentials.add_named(token.clone())?;
        self.recorder.record(Urgency::Always, || Effect::TokenCreated(Box::new(token)));
        if self.credentials.named().len() == 1 {
            let clients: Vec<_> = self.clients.iter().map(|(key, _)| key).collect();
            clients.into_iter().for_each(|client| self.mention_named_tokens(client));
        }
        Ok(Step::Changed(Reply::Done))
    }

    pub(super) fn mention_named_tokens(&mut self, client: ClientKey) {
        if self.clients[client].knows.includes(Features::TOKENS)
            && !self.credentials.named().is_empty()
        {
            self.output.push((client, ServerMessage::HasNamedTokens));
        }
    }

    /// Its clients' calls fail from now on. Their connections last a moment longer, for what they give back.
    pub(super) fn revoke_token(&mut self, name: &str) -> CallResult {
        spend(self.credentials.named().len() + self.clients.len());
        let Some(id) = self.credentials.revoke(name) else {
            return Ok(Step::Changed(Reply::Nothing));
        };
        self.recorder.record(Urgency::Always, || Effect::TokenRevoked(id));
        for (_, client) in self.clients.iter() {
            if client.profile.access == Access::Named(id) {
                self.waiters.retry(client.waiting.values().copied());
            }
        }
        Ok(Step::Changed(Reply::Done))
    }
}
