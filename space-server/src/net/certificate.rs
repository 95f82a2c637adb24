//! The certificate that a server shows.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{CertificateParams, KeyPair};
use rustls::pki_types::{PrivatePkcs8KeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use space_client::net::{Pin, certificates_in, private_key_in, provider};
use space_core::text::printable;
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, Tag};

use crate::error::ServerError;

#[derive(Clone, Debug)]
pub struct Certificate {
    pub key: Arc<CertifiedKey>,
    pub pin: Pin,
}

/// The files of a chain and of its key.
#[derive(Clone, Debug)]
pub struct CertificateFiles(pub PathBuf, pub PathBuf);

impl CertificateFiles {
    pub fn read(&self) -> Result<[Vec<u8>; 2], ServerError> {
        let read =
            |path: &Path| std::fs::read(path).map_err(|cause| ServerError::file(path, cause));
        Ok([read(&self.0)?, read(&self.1)?])
    }

    pub fn parse(&self, [chain, key]: &[Vec<u8>; 2]) -> Result<Certificate, ServerError> {
        let mut chain =
            certificates_in(chain).map_err(|cause| ServerError::file(&self.0, cause))?;
        let key = private_key_in(key).map_err(|cause| ServerError::file(&self.1, cause))?;
        let key = provider().key_provider.load_private_key(key).map_err(|_| {
            ServerError::file(&self.1, "its key is none of RSA with 2,048 to 4,096 bits, ECDSA on P-256 or P-384, and Ed25519")
        })?;
        let fits = |certificate| {
            CertifiedKey::new(vec![Clone::clone(certificate)], Arc::clone(&key))
                .keys_match()
                .is_ok()
        };
        // Files are often joined in the wrong order.
        let own = chain.iter().position(fits);
        chain[..=own.unwrap_or(0)].rotate_right(1);
        let pin = Pin::of(&chain[0]).map_err(|_| {
            ServerError::file(&self.0, "it is damaged, or is not of X.509 version 3, as one with a subjectAltName would be")
        })?;
        if own.is_none() {
            return Err(ServerError::Config(format!(
                "the certificate and the key cannot be used together: {} has no certificate for the key in {}",
                self.0.display(),
                self.1.display()
            )));
        }
        Ok(Certificate { key: Arc::new(CertifiedKey::new(chain, key)), pin })
    }
}

impl Certificate {
    /// Clients trust it by its pin, so its names and dates do not matter.
    pub fn self_signed(key: &[u8]) -> Result<Self, ServerError> {
        let sign =
            || CertificateParams::new(["space".to_owned()])?.self_signed(&KeyPair::try_from(key)?);
        let certificate = sign().map_err(ServerError::internal)?.der().clone();
        let pin = Pin::of(&certificate).map_err(ServerError::internal)?;
        let key = CertifiedKey::from_der(
            vec![certificate],
            PrivatePkcs8KeyDer::from(key.to_vec()).into(),
            &provider(),
        );
        Ok(Self { key: Arc::new(key.map_err(ServerError::internal)?), pin })
    }

    /// When it begins to be valid, and when it expires.
    pub fn validity(&self) -> Option<[SystemTime; 2]> {
        let validity = yasna::parse_der(self.key.cert.first()?, |certificate| {
            certificate.read_sequence(|parts| {
                let validity = parts.next().read_sequence(|signed| {
                    signed.read_optional(|version| version.read_tagged(Tag::context(0), skip))?;
                    // The serial number, the algorithm and the issuer.
                    (0..3).try_for_each(|_| skip(signed.next()))?;
                    let validity = signed.next().read_sequence(|ends| {
                        Ok([read_time(ends.next())?, read_time(ends.next())?])
                    });
                    while signed.read_optional(skip)?.is_some() {}
                    validity
                });
                while parts.read_optional(skip)?.is_some() {}
                validity
            })
        });
        validity.ok()
    }

    /// Why a client without a pin would refuse it, if it dials `host`.
    pub fn trouble(&self, host: Option<&str>, now: SystemTime) -> Option<String> {
        let is_for = |host: &str| {
            let certificate = ParsedCertificate::try_from(self.key.cert.first()?).ok()?;
            Some(
                rustls::client::verify_server_name(&certificate, &ServerName::try_from(host).ok()?)
                    .is_ok(),
            )
        };
        match self.validity() {
            Some([_, end]) if end < now => Some("has expired".to_owned()),
            Some([start, _]) if now < start => {
                Some("is not valid yet, by this machine's clock".to_owned())
            }
            _ => host.filter(|host| is_for(host) == Some(false)).map(|host| {
                format!(
                    "is for another name or for none: its subjectAltName lacks {}",
                    printable(host)
                )
            }),
        }
    }
}

fn read_time(time: BERReader<'_, '_>) -> ASN1Result<SystemTime> {
    let seconds = match time.lookahead_tag()? {
        TAG_UTCTIME => time.read_utctime()?.datetime().unix_timestamp(),
        _ => time.read_generalized_time()?.datetime().unix_timestamp(),
    };
    Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.try_into().unwrap_or(0)))
}

fn skip(part: BERReader<'_, '_>) -> ASN1Result<()> {
    part.read_der().map(drop)
}
