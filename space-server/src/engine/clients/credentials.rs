//! The server's key, and the tokens that let a client in.

use serde::{Deserialize, Serialize};
use space_core::wire::{Access, Failure, Secret, TokenId, check_token};
use subtle::ConstantTimeEq;

use super::named_tokens::{NamedTokens, StoredToken, digest_of};
use crate::engine::time::Time;

/// The most replaced tokens that go on working. Past it, the oldest stops.
const RETIRING: usize = 16;

/// The most named tokens.
const NAMED: usize = 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tokens {
    pub full: Secret<String>,
    pub read_only: Secret<String>,
}

impl Tokens {
    pub fn of(&self, access: Access) -> &str {
        if access == Access::Full { &self.full.0 } else { &self.read_only.0 }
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
    key: Secret<Vec<u8>>,
    /// The tokens of the first start.
    first: Tokens,
    /// Tokens from the server's settings, which outrank all others of their kind.
    fixed: Vec<(Access, Secret<String>)>,
    rotated: Option<Keyring>,
    named: NamedTokens,
    /// What the other partitions show.
    of_partitions: Option<Secret<String>>,
    /// Whether a rotation or a revocation has yet to be polled.
    has_rotated: bool,
}

impl Credentials {
    pub fn new(key: Secret<Vec<u8>>, first: Tokens, fixed: Vec<(Access, Secret<String>)>) -> Self {
        Self { key, first, fixed, ..Self::default() }
    }

    pub fn key(&self) -> &Secret<Vec<u8>> {
        &self.key
    }

    /// What rotations have made of the tokens, if there have been any.
    pub fn keyring(&self) -> Option<&Keyring> {
        self.rotated.as_ref()
    }

    #[inline]
    pub fn named(&self) -> &NamedTokens {
        &self.named
    }

    pub fn restore(&mut self, keyring: Option<Keyring>, named: NamedTokens) {
        (self.rotated, self.named) = (keyring, named);
    }

    pub fn admit_partitions(&mut self, token: Option<Secret<String>>) {
        self.of_partitions = token;
    }

    pub fn add_named(&mut self, token: StoredToken) -> Result<(), Failure> {
        let new = &token.definition;
        new.check().map_err(|malformed| Failure::Invalid(malformed.to_string()))?;
        if self.named.find(|other| other.name == new.name || other.digest == new.digest).is_some() {
            return Err(Failure::Invalid(format!(
                "there is a token `{}` already; revoke it first, or choose another name",
                new.name
            )));
        } else if self.named.len() >= NAMED {
            return Err(Failure::Invalid(format!(
                "a space can have at most {NAMED} named tokens; revoke some"
            )));
        }
        self.named.insert(token);
        Ok(())
    }

    pub fn revoke(&mut self, name: &str) -> Option<TokenId> {
        let id = self.named.find(|token| token.name == name)?;
        self.named.remove(id);
        self.has_rotated = true;
        Some(id)
    }

    /// Replaces a token. The old one works until `until`.
    pub fn rotate(
        &mut self,
        access: Access,
        token: &Secret<String>,
        now: Time,
        until: Time,
    ) -> Result<&Keyring, Failure> {
        let refuse = |cause: &str| Err(Failure::Invalid(cause.to_owned()));
        if let Err(malformed) = check_token(&token.0) {
            return refuse(&malformed.to_string());
        } else if let Access::Named(_) = access {
            return refuse("a named token is not rotated; create another, and revoke this one");
        } else if self.is_fixed(access) {
            return refuse(
                "that token comes from the server's settings; change it there, and restart the server",
            );
        } else if self.check(&token.0, now).is_some() {
            return refuse("the new token is in use already");
        }
        let mut current = self.kept().clone();
        let mut retiring: Vec<_> = self.retiring(now).cloned().collect();
        retiring.push((access, current.set(access, token.clone()), until));
        // Whoever ends a token at once wants no earlier one to outlive it.
        retiring
            .iter_mut()
            .filter(|(other, ..)| *other == access)
            .for_each(|(.., end)| *end = until.min(*end));
        retiring.drain(..retiring.len().saturating_sub(RETIRING));
        self.has_rotated = true;
        Ok(self.rotated.insert(Keyring { current, retiring }))
    }

    /// The new tokens, once after each rotation or revocation.
    pub fn poll_rotation(&mut self) -> Option<Tokens> {
        std::mem::take(&mut self.has_rotated).then(|| self.current())
    }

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
        let (shown, current) = (digest_of(shown), self.current());
        let current = [Access::Full, Access::ReadOnly].map(|access| (access, current.of(access)));
        let retiring = self.retiring(now).map(|(access, token, _)| (*access, &*token.0));
        let fitting = current
            .into_iter()
            .chain(retiring)
            .chain(self.of_partitions.iter().map(|token| (Access::Full, &*token.0)))
            .filter(|(_, token)| digest_of(token).0.ct_eq(&shown.0).into());
        let named = || self.named.find(|token| token.digest == shown).map(Access::Named);
        fitting.last().map(|(access, _)| access).or_else(named)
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
