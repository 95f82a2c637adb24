//! The server's key, and the tokens that let a client in.

use serde::{Deserialize, Serialize};
use space_client::__private::check_token;
use space_core::__private::{Access, Failure, Reply, Secret, Span};
use subtle::ConstantTimeEq;

use super::Engine;
use super::calls::{Outcome, Step};
use super::effects::{Effect, Urgency};
use super::time::Time;

/// The most replaced tokens that go on working. Past it, the oldest stops.
const RETIRING: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub full: Secret<String>,
    pub read_only: Secret<String>,
}

impl Tokens {
    pub fn of(&self, access: Access) -> &str {
        match access {
            Access::Full => &self.full.0,
            Access::ReadOnly => &self.read_only.0,
        }
    }

    fn set(&mut self, access: Access, token: Secret<String>) -> Secret<String> {
        std::mem::replace(
            if access == Access::Full { &mut self.full } else { &mut self.read_only },
            token,
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring {
    pub current: Tokens,
    /// Replaced tokens, and until when each works.
    retiring: Vec<(Access, Secret<String>, Time)>,
}

#[derive(Clone, Debug, Default)]
pub struct Credentials {
    /// In PKCS #8.
    pub key: Secret<Vec<u8>>,
    /// The tokens of the first start.
    pub first: Tokens,
    /// Tokens from the server's settings, which outrank all others of their kind.
    pub fixed: Vec<(Access, Secret<String>)>,
    pub rotated: Option<Keyring>,
}

impl Credentials {
    /// The tokens that the space keeps, whatever the settings say.
    pub fn kept(&self) -> &Tokens {
        self.rotated.as_ref().map_or(&self.first, |keyring| &keyring.current)
    }

    pub fn current(&self) -> Tokens {
        let mut tokens = self.kept().clone();
        self.fixed.iter().for_each(|(access, token)| drop(tokens.set(*access, token.clone())));
        tokens
    }

    pub fn check(&self, shown: &str, now: Time) -> Option<Access> {
        // Digests have one length, so the comparison does not give away the tokens' either.
        let digest = |token: &str| ring::digest::digest(&ring::digest::SHA256, token.as_bytes());
        let (shown, current) = (digest(shown), self.current());
        let current = [Access::Full, Access::ReadOnly].map(|access| (access, current.of(access)));
        let retiring = self.retiring(now).map(|(access, token, _)| (*access, &*token.0));
        let fitting = current
            .into_iter()
            .chain(retiring)
            .filter(|(_, token)| digest(token).as_ref().ct_eq(shown.as_ref()).into());
        fitting.last().map(|(access, _)| access)
    }

    /// When the next replaced token stops working.
    pub fn next_retirement(&self, now: Time) -> Time {
        self.retiring(now).map(|(.., until)| *until).min().unwrap_or(Time::NEVER)
    }

    fn retiring(&self, now: Time) -> impl Iterator<Item = &(Access, Secret<String>, Time)> {
        let all = self.rotated.iter().flat_map(|keyring| &keyring.retiring);
        all.filter(move |(access, _, until)| *until > now && !self.is_fixed(*access))
    }

    fn is_fixed(&self, access: Access) -> bool {
        self.fixed.iter().any(|(fixed, _)| *fixed == access)
    }
}

impl Engine {
    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    /// Tokens that were rotated before a recovery stay in force.
    pub fn with_credentials(mut self, credentials: Credentials) -> Self {
        self.credentials = Credentials { rotated: self.credentials.rotated.take(), ..credentials };
        self
    }

    /// The new tokens, once after each rotation.
    pub fn poll_rotation(&mut self) -> Option<Tokens> {
        std::mem::take(&mut self.has_rotated).then(|| self.credentials.current())
    }

    pub(super) fn rotate(
        &mut self,
        access: Access,
        token: &Secret<String>,
        grace: Span,
    ) -> Outcome {
        let refuse = |cause: &str| Err(Failure::Invalid(cause.to_owned()));
        if let Err(malformed) = check_token(&token.0) {
            return refuse(&malformed.to_string());
        } else if self.credentials.is_fixed(access) {
            return refuse(
                "that token comes from the server's settings; change it there, and restart the server",
            );
        } else if self.credentials.check(&token.0, self.now).is_some() {
            return refuse("the new token is in use already");
        }
        let (mut current, until) = (self.credentials.kept().clone(), self.now.after(grace));
        let mut retiring: Vec<_> = self.credentials.retiring(self.now).cloned().collect();
        retiring.push((access, current.set(access, token.clone()), until));
        // Whoever ends a token at once wants no earlier one to outlive it.
        retiring
            .iter_mut()
            .filter(|(other, ..)| *other == access)
            .for_each(|(.., end)| *end = until.min(*end));
        retiring.drain(..retiring.len().saturating_sub(RETIRING));
        let keyring = Keyring { current, retiring };
        self.recorder.record(Urgency::Always, || Effect::Rotated(Box::new(keyring.clone())));
        (self.credentials.rotated, self.has_rotated) = (Some(keyring), true);
        Ok(Step::Changed(Reply::Done))
    }
}
