//! The server's key and tokens, as its identity file holds them.

use rcgen::KeyPair;
use serde::{Deserialize, Serialize};
use space_client::random::random;
use space_core::text::hex;
use space_core::wire::Secret;

use crate::engine::clients::Tokens;
use crate::error::ServerError;

/// What a server makes on its first start. It has no `Debug`, so that it cannot be logged.
#[derive(Serialize, Deserialize)]
pub struct Secrets {
    /// In PKCS #8.
    pub key: Vec<u8>,
    pub tokens: Tokens,
    /// Lets a restarted server tell its old clients at once that their connections are gone.
    pub reset_key: [u8; 32],
    pub connection_id_key: u64,
}

impl Secrets {
    pub fn generate() -> Result<Self, ServerError> {
        // With rcgen's default, P-384, each handshake would hold up the engine for milliseconds.
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
            .map_err(ServerError::internal)?
            .serialize_der();
        Ok(Self::around(key, Tokens { full: new_token(), read_only: new_token() }))
    }

    /// For another server that clients reach by the same pin and tokens.
    pub fn around(key: Vec<u8>, tokens: Tokens) -> Self {
        Self { key, tokens, reset_key: random(), connection_id_key: u64::from_le_bytes(random()) }
    }
}

pub fn new_token() -> Secret<String> {
    Secret(hex(&random::<16>()))
}
