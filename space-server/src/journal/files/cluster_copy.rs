//! The mark on a backup or a salvage of a cluster. It has the cluster's key, so clients could take it for a member.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use super::folder::{Folder, FolderListing, Mode};
use crate::error::ServerError;

const MARK: &str = "copy-of-cluster";

/// The members' addresses.
pub struct ClusterCopy(pub Vec<String>);

impl ClusterCopy {
    pub fn read(folder: &dyn Folder) -> Result<Option<Self>, ServerError> {
        if FolderListing::of(folder)?.foreign.iter().all(|name| name != MARK) {
            return Ok(None);
        }
        let read = || {
            let mut file = folder.open(MARK, Mode::Read)?;
            let mut text = vec![0; file.len()?.min(1 << 16) as usize];
            file.read_at(0, &mut text).map(|()| text)
        };
        let text = read().map_err(|cause| ServerError::file(folder.path().join(MARK), cause))?;
        Ok(Some(Self(String::from_utf8_lossy(&text).lines().map(str::to_owned).collect())))
    }

    #[cfg(feature = "cli")]
    pub fn mark(&self, folder: &dyn Folder) -> Result<(), ServerError> {
        let write = || {
            let mut file = folder.open(MARK, Mode::Create)?;
            file.write_at(0, (self.0.join("\n") + "\n").as_bytes())?;
            file.sync()
        };
        write().map_err(|cause| ServerError::file(folder.path().join(MARK), cause))
    }

    /// Refuses a new cluster that takes some of the old one's addresses, where the old one may be running at the rest.
    #[cfg(feature = "cli")]
    pub fn check_heir(&self, folder: &dyn Folder, addresses: &[String]) -> Result<(), ServerError> {
        let (taken, left): (Vec<_>, Vec<_>) =
            self.0.iter().partition(|member| addresses.contains(member));
        let (Some(taken), Some(left)) = (taken.first(), left.first()) else { return Ok(()) };
        Err(ServerError::file(
            folder.path(),
            format_args!(
                "it is a copy of a cluster that has members at {taken} and {left}, whose clients would be split between that one and the new. \
                 Give other addresses; or, if that cluster is gone for good, delete `{MARK}` in the folder"
            ),
        ))
    }

    /// Refuses to listen where clients look for a member. This blocks.
    pub fn check_address(
        &self,
        folder: &dyn Folder,
        listen: SocketAddr,
    ) -> Result<(), ServerError> {
        let is_here = |member: SocketAddr| match listen.ip().is_unspecified() {
            true => UdpSocket::bind((member.ip(), 0)).is_ok(),
            false => member.ip() == listen.ip(),
        };
        let mut same_port =
            self.0.iter().filter(|member| member.ends_with(&format!(":{}", listen.port())));
        match same_port
            .find(|member| member.to_socket_addrs().is_ok_and(|mut all| all.any(is_here)))
        {
            None => Ok(()),
            Some(member) => Err(ServerError::file(
                folder.path(),
                format_args!(
                    "it is a copy of a cluster that has a member at {member}, whose clients would take it for the cluster. \
                     Listen elsewhere; or replace that member, with `space cluster remove` and `space cluster add`; \
                     or, if the cluster is gone for good, delete `{MARK}` in the folder"
                ),
            )),
        }
    }
}
