//! What members say to each other: a request and its response on each stream.

use quinn::{Connection, RecvStream, SendStream};
use ring::hmac;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::status::{MemberStatus, Role};
use crate::journal::raft::{MemberId, MemberIdentity, Meta, Types, Vote};

/// The most that is read from someone who has yet to show a secret.
pub const GREETING_BYTES: usize = space_core::wire::MAX_HELLO_BYTES - 4;
/// Enough for a record that holds the largest entry.
pub const FRAME_BYTES: usize = 2 * space_core::wire::MAX_ENTRY_BYTES;
const CHUNK: usize = 64 << 10;

/// Why an exchange failed.
pub type Fault = Box<dyn std::error::Error + Send + Sync>;

/// It is answered with the other side's proof.
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub to: MemberId,
    pub proof: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Gives a `Pong`.
    Ping,
    Append(openraft::raft::AppendEntriesRequest<Types>),
    Vote(openraft::raft::VoteRequest<MemberId>),
    /// The file's records follow, a frame each, and then an empty frame. Gives the receiver's vote.
    Snapshot(Vote, Meta),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pong {
    pub role: Role,
    /// Whether it leads a majority, or has just heard from a leader.
    pub has_leader: bool,
    /// From a leader: all members as it sees them.
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Copy)]
pub enum Side {
    Dialer,
    Listener,
}

impl Side {
    /// A proof is bound to its TLS session and its side, so it is of no use anywhere else.
    fn challenge(
        self,
        connection: &Connection,
        identity: &MemberIdentity,
    ) -> Result<(hmac::Key, [u8; 32]), Fault> {
        let mut material = [0; 32];
        connection
            .export_keying_material(&mut material, b"EXPORTER-space-member", &[self as u8])
            .map_err(|_| "the TLS session gives no keys")?;
        Ok((hmac::Key::new(hmac::HMAC_SHA256, &identity.secret.0), material))
    }

    pub fn prove(
        self,
        connection: &Connection,
        identity: &MemberIdentity,
    ) -> Result<Vec<u8>, Fault> {
        let (key, material) = self.challenge(connection, identity)?;
        Ok(hmac::sign(&key, &material).as_ref().to_vec())
    }

    pub fn verify(
        self,
        connection: &Connection,
        identity: &MemberIdentity,
        proof: &[u8],
    ) -> Result<(), Fault> {
        let (key, material) = self.challenge(connection, identity)?;
        Ok(hmac::verify(&key, &material, proof)
            .map_err(|_| "the two belong to different clusters")?)
    }
}

pub async fn send(stream: &mut SendStream, value: &impl Serialize) -> Result<(), Fault> {
    let mut frame = postcard::to_extend(value, vec![0; 4])?;
    let length = u32::try_from(frame.len() - 4)?;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    Ok(stream.write_chunk(frame.into()).await?)
}

pub async fn receive<T: DeserializeOwned>(
    stream: &mut RecvStream,
    most: usize,
) -> Result<T, Fault> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let (length, mut content) = (u32::from_le_bytes(length) as usize, Vec::new());
    if length > most {
        return Err(format!("a frame has {length} bytes; at most {most} are allowed").into());
    }
    // It grows with what arrives, not with what is announced.
    while content.len() < length {
        let filled = content.len();
        content.resize(length.min(2 * filled + CHUNK), 0);
        stream.read_exact(&mut content[filled..]).await?;
    }
    Ok(postcard::from_bytes(&content)?)
}

pub async fn call<T: DeserializeOwned>(
    connection: &Connection,
    request: &impl Serialize,
) -> Result<T, Fault> {
    let (mut out, mut back) = connection.open_bi().await?;
    send(&mut out, request).await?;
    drop(out);
    let response = receive(&mut back, CHUNK).await?;
    // Dropping a stream before its end would cost a packet that asks the other side to stop.
    back.read_to_end(0).await?;
    Ok(response)
}
