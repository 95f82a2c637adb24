//! The handle to a running server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use space_client::{Error, Space, SpaceUrl};
use space_core::wire::Access;
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use super::instance::{Instance, parse_peer};
use super::partitions::{connect_to_all, start_all};
use super::tokens::{self, NamedToken};
use crate::builder::ServerBuilder;
use crate::engine::reports::Stats;
use crate::error::ServerError;
use crate::startup::Running;

/// A running server. Dropping it stops the server, without waiting for that.
#[derive(Debug)]
pub struct Server {
    /// One, unless it runs all partitions of a space. The first is home.
    instances: Vec<Instance>,
    skipping: Arc<Mutex<()>>,
}

impl Server {
    /// Starts to set up a server.
    pub fn builder() -> ServerBuilder {
        ServerBuilder::default()
    }

    async fn start(settings: ServerBuilder) -> Result<Self, ServerError> {
        let instances = match settings.partitions {
            Some(count) => start_all(settings, count).await?,
            None => vec![Instance::start(settings).await?],
        };
        Ok(Self { instances, skipping: Arc::default() })
    }

    fn running(&self) -> &Running {
        &self.instances[0].running
    }

    /// The URL for full access, which `Space::connect` takes. It changes when the token is rotated.
    pub fn url(&self) -> SpaceUrl {
        self.url_for(Access::Full)
    }

    /// The URL that allows only reads, counts and listeners, outside transactions.
    pub fn read_only_url(&self) -> SpaceUrl {
        self.url_for(Access::ReadOnly)
    }

    fn url_for(&self, access: Access) -> SpaceUrl {
        self.running().url.with_token(self.running().tokens.borrow().of(access))
    }

    /// Creates a token that allows only some verbs on some types, and gives its URL. The server keeps
    /// only a hash, so the URL cannot be had again. If the future is dropped, it may still be created.
    ///
    /// Each right is `VERBS:PATTERN`, as in `take:Job` or `read,write:mail.*`. Taking includes reading.
    ///
    /// # Errors
    ///
    /// If the name is taken or malformed, or a right is malformed.
    pub async fn create_token(
        &self,
        name: &str,
        allow: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<SpaceUrl, Error> {
        tokens::create(&self.space(), &self.url(), name, allow).await
    }

    /// The named tokens, oldest first. Dropping the future changes nothing.
    ///
    /// # Errors
    ///
    /// If the server has stopped, or its cluster has no leader.
    pub async fn tokens(&self) -> Result<Vec<NamedToken>, Error> {
        tokens::list(&self.space()).await
    }

    /// Ends a named token: once this returns, its calls fail. False if there was no such token.
    /// If the future is dropped, it may still be revoked.
    ///
    /// # Errors
    ///
    /// If the server has stopped, or its cluster has no leader.
    pub async fn revoke_token(&self, name: &str) -> Result<bool, Error> {
        tokens::revoke(&self.space(), name).await
    }

    #[cfg(feature = "cli")]
    pub(crate) fn rotations(&self) -> tokio::sync::watch::Receiver<crate::engine::clients::Tokens> {
        self.running().tokens.clone()
    }

    /// The TCP address of the dashboard, if there is one.
    #[cfg(feature = "dashboard")]
    pub fn http_addr(&self) -> Option<SocketAddr> {
        self.running().http
    }

    /// The UDP address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.running().address
    }

    /// A new client in this process, which does not use the network.
    ///
    /// Like any client, it is driven on the runtime that makes it. It closes when the server stops.
    /// On a member of a cluster, or on the folder of a partition, it is an ordinary client of [`url`](Self::url).
    pub fn space(&self) -> Space {
        let runtime = Handle::try_current().unwrap_or_else(|_| self.running().runtime.clone());
        if (self.running().is_member || self.running().is_partition)
            && let Ok(space) =
                Space::builder().connect_later(self.url(), self.running().welcome, runtime.clone())
        {
            return space;
        }
        connect_to_all(&self.instances, runtime)
    }

    /// Adds a peer, as [`ServerBuilder::peer`] does. A restart does not keep it.
    ///
    /// # Errors
    ///
    /// If the URL is malformed.
    pub fn add_peer(&self, url: impl AsRef<str>) -> Result<(), ServerError> {
        let url = parse_peer(url.as_ref())?;
        for Instance { peers, .. } in &self.instances {
            peers.send_modify(|urls| urls.extend((!urls.contains(&url)).then(|| url.clone())));
        }
        Ok(())
    }

    /// Stops using a peer. What has been prepared for it stays in doubt.
    ///
    /// # Errors
    ///
    /// If the URL is malformed.
    pub fn remove_peer(&self, url: impl AsRef<str>) -> Result<(), ServerError> {
        let url = parse_peer(url.as_ref())?;
        for Instance { peers, .. } in &self.instances {
            peers.send_modify(|urls| urls.retain(|other| *other != url));
        }
        Ok(())
    }

    /// How much the space holds now. Dropping the future changes nothing.
    ///
    /// # Errors
    ///
    /// If the server has failed, or is a member of a cluster and does not lead.
    pub async fn stats(&self) -> Result<Stats, ServerError> {
        let mut sum = Stats::default();
        for instance in &self.instances {
            sum.add(
                instance
                    .inspector()
                    .peek(|engine, _| engine.stats())
                    .await
                    .ok_or(ServerError::NotServing)?,
            );
        }
        Ok(sum)
    }

    /// For tests: lets this much time pass at once, in which leases end, delays and back-offs pass, and
    /// calls time out. It is meant for a [manual clock](ServerBuilder::manual_clock), and moves a running one too.
    ///
    /// What live clients are renewing stays: their transactions, their listeners, and leases that are
    /// kept alive. A client that does not answer within 2 s counts as dead. If the future is dropped,
    /// the time may still pass. On a member of a cluster it only logs an error.
    pub async fn advance(&self, time: Duration) {
        if self.running().is_member {
            return tracing::error!("`advance` does nothing on a member of a cluster");
        }
        let turn = Arc::new(Arc::clone(&self.skipping).lock_owned().await);
        for instance in &self.instances {
            instance.skip(time, Arc::clone(&turn)).await;
        }
    }

    /// Waits until the server stops by itself, which only a failure makes it do.
    /// [`shutdown`](Self::shutdown) then gives the cause. Dropping the future changes nothing.
    pub async fn failed(&self) {
        let mut all: Vec<_> =
            self.instances.iter().map(|instance| Box::pin(instance.requests.closed())).collect();
        std::future::poll_fn(|context| {
            match all.iter_mut().any(|one| one.as_mut().poll(context).is_ready()) {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
    }

    /// Stops the server, and waits until everything is stored and its port and folder are free.
    ///
    /// If the future is dropped, the server stops all the same.
    ///
    /// # Errors
    ///
    /// The cause, if the server had failed.
    pub async fn shutdown(self) -> Result<(), ServerError> {
        let mut outcome = Ok(());
        for stopping in self.instances.into_iter().map(Instance::stop).collect::<Vec<_>>() {
            outcome = outcome.and(stopping.await);
        }
        outcome
    }
}

impl ServerBuilder {
    /// Starts the server on a thread of its own. Dropping the future stops it again.
    ///
    /// # Errors
    ///
    /// If a setting or a file cannot be used, or the address cannot be listened on.
    pub async fn start(self) -> Result<Server, ServerError> {
        Server::start(self).await
    }
}
