//! The tokens that allow only some verbs on some types.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use space_core::wire::{Span, TokenDefinition, TokenDigest, TokenId};

use super::rights::Rights;

pub fn digest_of(token: &str) -> TokenDigest {
    let mut digest = [0; 32];
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, token.as_bytes()).as_ref());
    TokenDigest(digest)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredToken {
    pub id: TokenId,
    /// Counted from 1970.
    pub created: Span,
    pub definition: TokenDefinition,
}

/// Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamedTokens(Arc<BTreeMap<TokenId, (StoredToken, Arc<Rights>)>>);

impl NamedTokens {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &StoredToken> {
        self.0.values().map(|(token, _)| token)
    }

    pub fn find(&self, is_it: impl Fn(&TokenDefinition) -> bool) -> Option<TokenId> {
        self.iter().find(|token| is_it(&token.definition)).map(|token| token.id)
    }

    /// `None` once it has been revoked.
    #[inline]
    pub fn rights(&self, id: TokenId) -> Option<&Arc<Rights>> {
        self.0.get(&id).map(|(_, rights)| rights)
    }

    pub fn insert(&mut self, token: StoredToken) {
        let rights = Arc::new(Rights::of(token.id, &token.definition));
        Arc::make_mut(&mut self.0).insert(token.id, (token, rights));
    }

    pub fn remove(&mut self, id: TokenId) {
        Arc::make_mut(&mut self.0).remove(&id);
    }
}
