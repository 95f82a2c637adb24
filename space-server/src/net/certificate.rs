//! The certificate that a server shows.

use std::path::Path;

use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use space_client::net::Pin;
use space_core::text::decode_text;

use crate::error::ServerError;

pub struct Certificate {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
    pub pin: Pin,
}

impl Certificate {
    /// Clients trust it by its pin, so its names and dates do not matter.
    pub fn self_signed(key: &[u8]) -> Result<Self, ServerError> {
        let sign =
            || CertificateParams::new(["space".to_owned()])?.self_signed(&KeyPair::try_from(key)?);
        let certificate = sign().map_err(ServerError::internal)?.der().clone();
        let pin = Pin::of(&certificate).map_err(ServerError::internal)?;
        Ok(Self {
            chain: vec![certificate],
            key: PrivatePkcs8KeyDer::from(key.to_vec()).into(),
            pin,
        })
    }

    pub fn from_files(chain_file: &Path, key_file: &Path) -> Result<Self, ServerError> {
        let chain = CertificateDer::pem_slice_iter(read_text(chain_file)?.as_bytes())
            .collect::<Result<Vec<_>, _>>();
        let chain = chain.map_err(|cause| {
            ServerError::file(chain_file, format_args!("its PEM is damaged: {cause}"))
        })?;
        let own = chain
            .first()
            .ok_or_else(|| ServerError::file(chain_file, "it holds no PEM certificate"))?;
        let pin = Pin::of(own).map_err(|cause| ServerError::file(chain_file, cause))?;
        let key = PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes());
        let key = key
            .map_err(|_| ServerError::file(key_file, "it holds no unencrypted PEM private key"))?;
        Ok(Self { chain, key, pin })
    }
}

pub fn read_text(path: &Path) -> Result<String, ServerError> {
    let bytes = std::fs::read(path).map_err(|cause| ServerError::file(path, cause))?;
    decode_text(&bytes).map_err(|cause| ServerError::file(path, cause))
}
