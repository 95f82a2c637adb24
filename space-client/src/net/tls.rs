//! Decides which servers to trust.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use space_core::Error;

use super::certificates::certificates_in;
use crate::pin::Pin;

/// The cryptography in use. It is named each time, as an application may link another as well.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is light to build")]
    let mut provider = crypto::ring::default_provider();
    // The fastest suite goes first.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

/// Trusts the pinned key, else the authorities in the file, else the system's.
pub fn client_config(pin: Option<Pin>, ca_file: Option<&Path>) -> Result<ClientConfig, Error> {
    let provider = provider();
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::invalid)?;
    let trust = match pin {
        Some(pin) => Trust::Pin(pin),
        None => authorities(ca_file)?,
    };
    let verifier = Arc::new(Verifier { trust, provider });
    Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
}

fn authorities(ca_file: Option<&Path>) -> Result<Trust, Error> {
    let mut roots = RootCertStore::empty();
    let Some(path) = ca_file else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(Trust::Authorities(roots, Vec::new()));
    };
    let unusable = |cause: &dyn fmt::Display| {
        Error::invalid(format_args!("cannot use the CA file {}: {cause}", path.display()))
    };
    let file = std::fs::read(path).map_err(|cause| unusable(&cause))?;
    let given = certificates_in(&file).map_err(|cause| unusable(&cause))?;
    given.iter().try_for_each(|certificate| {
        roots.add(certificate.clone()).map_err(|cause| unusable(&cause))
    })?;
    Ok(Trust::Authorities(roots, given))
}

#[derive(Debug)]
enum Trust {
    Pin(Pin),
    /// With the certificates of the CA file, if there is one.
    Authorities(RootCertStore, Vec<CertificateDer<'static>>),
}

#[derive(Debug)]
struct Verifier {
    trust: Trust,
    provider: Arc<CryptoProvider>,
}

/// `openssl req -x509` marks a certificate as an authority's, which a server's must not be.
/// Its dates have been checked before that shows.
fn is_an_authoritys(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else {
        return false;
    };
    matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

/// A refusal that says what to do.
fn explain(error: rustls::Error) -> rustls::Error {
    use CertificateError::*;
    let rustls::Error::InvalidCertificate(fault) = &error else { return error };
    let advice = match fault {
        Expired | ExpiredContext { .. } => "its certificate has expired; renew it on the server, or put its pin in the URL".to_owned(),
        NotValidYet | NotValidYetContext { .. } => "its certificate is not valid yet; check this machine's clock".to_owned(),
        NotValidForNameContext { .. } => format!("{fault}; use a name from its subjectAltName, or put its pin in the URL"),
        _ if is_an_authoritys(&error) => "its certificate is an authority's own; give that very certificate as the CA file, or put its pin in the URL".to_owned(),
        _ => format!("{error}; put its pin in the URL, or give the CA file that signed its certificate"),
    };
    rustls::Error::General(advice)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (roots, given) = match &self.trust {
            Trust::Authorities(roots, given) => (roots, given),
            Trust::Pin(pin) if Pin::of(certificate)? == *pin => {
                return Ok(ServerCertVerified::assertion());
            }
            Trust::Pin(_) => return Err(CertificateError::ApplicationVerificationFailure.into()),
        };
        let (parsed, algorithms) = (
            ParsedCertificate::try_from(certificate)?,
            self.provider.signature_verification_algorithms.all,
        );
        let verified =
            match verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms)
            {
                Ok(()) => verify_server_name(&parsed, name),
                // Whoever has a trusted authority's key could sign for any name, so one that has none will do.
                Err(error)
                    if is_an_authoritys(&error)
                        && given.iter().any(|given| given == certificate) =>
                {
                    match verify_server_name(&parsed, name) {
                        Err(rustls::Error::InvalidCertificate(
                            CertificateError::NotValidForNameContext { presented, .. },
                        )) if presented.is_empty() => Ok(()),
                        result => result,
                    }
                }
                Err(error) => Err(error),
            };
        verified.map(|()| ServerCertVerified::assertion()).map_err(explain)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
