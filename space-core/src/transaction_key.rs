//! Ids of transactions are counted up, and so can be guessed. A key proves that one was given.

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher24;

use crate::ids::LeaseId;

/// A client's secret, from which it and its server work out the key of each transaction that it begins.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeySeed(pub [u8; 16]);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionKey([u8; 8]);

impl KeySeed {
    #[inline]
    pub fn key_of(&self, LeaseId { epoch, serial }: LeaseId) -> TransactionKey {
        let id = u128::from(epoch.0) << 64 | u128::from(serial.0);
        TransactionKey(SipHasher24::new_with_key(&self.0).hash(&id.to_le_bytes()).to_le_bytes())
    }
}

macro_rules! unprintable {
    ($($name:ident),*) => {$(
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("***")
            }
        }
    )*};
}

unprintable!(KeySeed, TransactionKey);
