//! Makes the parts of a member of a cluster.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use space_client::SpaceUrl;
use space_core::wire::ServerKind;
use tokio::time::timeout;

use super::parts::{PeerUrls, ServerParts, credentials, show_certificate};
use crate::builder::ServerBuilder;
use crate::cluster::MemberBackend;
use crate::error::ServerError;
use crate::journal::files::Folder;
use crate::journal::raft::{MemberIdentity, SIZES, open_member};
use crate::net::{QuicListener, ShownCertificate};

const LOOKUP: Duration = Duration::from_secs(5);

pub async fn start_member(
    folder: Arc<dyn Folder>,
    settings: ServerBuilder,
    peer_urls: PeerUrls,
    certificate: ShownCertificate,
) -> Result<ServerParts, ServerError> {
    if settings.sync_interval.is_some() || settings.host.is_some() {
        return Err(ServerError::Config("a cluster's member takes no sync interval and no host: it always syncs, and its URL names the members".to_owned()));
    }
    if settings.has_manual_clock {
        return Err(ServerError::Config(
            "a cluster's member cannot have a manual clock".to_owned(),
        ));
    }
    let opened = open_member(Arc::clone(&folder), SIZES)?;
    let credentials = credentials(&opened.secrets, &settings)?;
    let host = opened.identity.address.0.rsplit_once(':').map(|(host, _)| host);
    let (pin, known_by) = show_certificate(&certificate, &opened.secrets, &settings, host)?;
    let listen = match settings.listen {
        Some(address) => address,
        None => own_address(&opened.identity).await?,
    };
    let listener = QuicListener::bind(listen, certificate, &opened.secrets, ServerKind::Member)?;
    let member = MemberBackend::start(folder, opened, credentials, settings.limits, listen).await?;
    let (backend, tokens, welcome) = (Rc::clone(&member), member.tokens(), member.welcome());
    let adopter = Rc::clone(&member);
    let url = SpaceUrl::from_parts(&tokens.borrow().full.0, &member.addresses(), pin)
        .map_err(ServerError::internal)?;
    Ok(ServerParts {
        backend,
        other_protocols: Some(Rc::new(move |protocol, connection, place| {
            adopter.adopt(protocol, connection, place)
        })),
        work: Box::pin(async move { member.run(peer_urls, pin).await }),
        listener,
        known_by,
        url,
        tokens,
        welcome,
    })
}

async fn own_address(identity: &MemberIdentity) -> Result<SocketAddr, ServerError> {
    let resolve = async |address: &str| {
        timeout(LOOKUP, tokio::net::lookup_host(address)).await.ok()?.ok()?.next()
    };
    let refuse = |fault| {
        ServerError::Config(format!(
            "this member's address, {}, {fault}; say where to listen, as with --listen 0.0.0.0:PORT",
            identity.address.0
        ))
    };
    let own = resolve(&identity.address.0).await.ok_or_else(|| refuse("does not resolve"))?;
    // Many systems give their own name a loopback address.
    for other in identity.first_members.iter().filter(|_| own.ip().is_loopback()) {
        if resolve(&other.0).await.is_some_and(|other| !other.ip().is_loopback()) {
            return Err(refuse("is loopback here, where the others cannot reach it"));
        }
    }
    Ok(own)
}
