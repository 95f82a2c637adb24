//! What a server is made of, and the parts that a sole server and a member make alike.

use std::pin::Pin;
use std::rc::Rc;

use space_client::SpaceUrl;
use space_core::wire::{Access, Secret, Welcome, check_token};
use tokio::sync::watch;

use crate::builder::ServerBuilder;
use crate::engine::clients::{Credentials, Tokens};
use crate::error::ServerError;
use crate::journal::files::Secrets;
use crate::net::{
    Certificate, CertificateFiles, KnownBy, OtherProtocols, QuicListener, ShownCertificate,
};
use crate::runtime::Backend;

pub struct ServerParts {
    pub backend: Rc<dyn Backend>,
    /// Only a member of a cluster has any.
    pub other_protocols: Option<OtherProtocols>,
    /// Must be polled while the server runs. It ends only on a failure.
    pub work: Pin<Box<dyn Future<Output = Result<(), ServerError>>>>,
    pub listener: QuicListener,
    pub known_by: KnownBy,
    pub url: SpaceUrl,
    pub tokens: watch::Receiver<Tokens>,
    pub welcome: Welcome,
}

pub(super) type PeerUrls = watch::Receiver<Vec<SpaceUrl>>;

pub(super) fn credentials(
    secrets: &Secrets,
    settings: &ServerBuilder,
) -> Result<Credentials, ServerError> {
    let mut fixed = Vec::new();
    for (access, token) in
        [(Access::Full, &settings.token), (Access::ReadOnly, &settings.read_only_token)]
    {
        let Some(token) = token else { continue };
        check_token(token).map_err(|error| ServerError::Config(error.to_string()))?;
        fixed.push((access, Secret(token.clone())));
    }
    let credentials = Credentials::new(Secret(secrets.key.clone()), secrets.tokens.clone(), fixed);
    let tokens = credentials.current();
    if tokens.full == tokens.read_only {
        return Err(ServerError::Config(
            "the full token and the read-only token must differ".to_owned(),
        ));
    }
    Ok(credentials)
}

pub(super) fn certificate_files(settings: &ServerBuilder) -> Option<CertificateFiles> {
    settings.certificate.clone().map(|(chain, key)| CertificateFiles(chain, key))
}

/// Gives the pin for the URL. A certificate from files needs none if there is a `host` to check it for.
pub(super) fn show_certificate(
    shown: &ShownCertificate,
    secrets: &Secrets,
    settings: &ServerBuilder,
    host: Option<&str>,
) -> Result<(Option<space_client::net::Pin>, KnownBy), ServerError> {
    let certificate = match certificate_files(settings) {
        Some(files) => files.parse(&files.read()?),
        None => Certificate::self_signed(&secrets.key),
    }?;
    let pin = certificate.pin;
    shown.show(certificate);
    Ok(match host.filter(|_| settings.certificate.is_some()) {
        Some(host) => (None, KnownBy::Host(host.trim_matches(['[', ']']).to_owned())),
        None => (Some(pin), KnownBy::Pin),
    })
}
