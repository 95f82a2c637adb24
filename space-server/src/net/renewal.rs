//! Follows a certificate's files, so that a renewal needs no restart, and warns when clients would refuse it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use rustls::sign::CertifiedKey;

use super::certificate::{Certificate, CertificateFiles};
use crate::error::ServerError;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// What clients are shown. It is empty until the server listens.
#[derive(Clone, Debug, Default)]
pub struct ShownCertificate(Arc<Mutex<Shown>>);

#[derive(Debug, Default)]
struct Shown {
    certificate: Option<Certificate>,
    /// What was last said of one that comes from files.
    trouble: Option<Option<String>>,
}

/// How clients know the server.
pub enum KnownBy {
    Pin,
    Host(String),
}

impl ShownCertificate {
    fn lock(&self) -> MutexGuard<'_, Shown> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn show(&self, certificate: Certificate) {
        self.lock().certificate = Some(certificate);
    }

    pub(super) fn key(&self) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.lock().certificate.as_ref()?.key))
    }

    /// For one that comes from files: when it expires, and whether clients would accept it now.
    #[cfg(feature = "dashboard")]
    pub fn standing(&self) -> Option<(SystemTime, bool)> {
        let shown = self.lock();
        let [_, end] = shown.certificate.as_ref()?.validity()?;
        Some((end, shown.trouble.as_ref()?.is_none()))
    }

    /// Checks the certificate at once. The future never ends.
    pub fn follow(self, files: CertificateFiles, known_by: KnownBy) -> impl Future<Output = ()> {
        self.warn_of_trouble(&files, &known_by);
        async move {
            let (mut last_seen, mut last_tried) = (None, None);
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                let reader = files.clone();
                let read = tokio::task::spawn_blocking(move || {
                    reader.read().map_err(|error| error.to_string())
                });
                let seen = read.await.ok();
                // The two files are not replaced in one step, so they must have come to rest.
                if seen == last_seen && seen != last_tried {
                    last_tried.clone_from(&seen);
                    let renew = |contents| {
                        self.renew(&files, &contents, &known_by).map_err(|error| error.to_string())
                    };
                    if let Some(Err(error)) = seen.clone().map(|read| read.and_then(renew)) {
                        tracing::warn!(%error, "the certificate's files have changed, but the old one stays in use");
                    }
                }
                last_seen = seen;
                self.warn_of_trouble(&files, &known_by);
            }
        }
    }

    fn renew(
        &self,
        files: &CertificateFiles,
        contents: &[Vec<u8>; 2],
        known_by: &KnownBy,
    ) -> Result<(), ServerError> {
        let (new, mut shown) = (files.parse(contents)?, self.lock());
        let Some(old) = shown.certificate.as_ref().filter(|old| old.key.cert != new.key.cert)
        else {
            return Ok(());
        };
        if matches!(known_by, KnownBy::Pin) && old.pin != new.pin {
            return Err(ServerError::file(
                &files.1,
                "it is a new key, which the pin in the URL would not fit; restart the server, and hand out its new URL",
            ));
        }
        tracing::info!("the certificate has been renewed");
        *shown = Shown { certificate: Some(new), trouble: Some(None) };
        drop(shown);
        self.warn_of_trouble(files, known_by);
        Ok(())
    }

    fn warn_of_trouble(&self, files: &CertificateFiles, known_by: &KnownBy) {
        let host = if let KnownBy::Host(host) = known_by { Some(&**host) } else { None };
        let mut shown = self.lock();
        let trouble =
            shown.certificate.as_ref().and_then(|shown| shown.trouble(host, SystemTime::now()));
        if shown.trouble.replace(trouble.clone()).flatten() != trouble
            && let Some(trouble) = trouble
        {
            tracing::warn!(file = %files.0.display(), "the certificate {trouble}, so clients whose URL has no pin may refuse it; replace the file, which needs no restart");
        }
    }
}
