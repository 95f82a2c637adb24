//! What members say to each other: a request and its response on each stream.

use quinn::{Connection, RecvStream, SendStream};
use ring::hmac;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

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
    /// Gives a `Pong`, and then `Vitals` in the same frame.
    Ping,
    Append(Append),
    Vote(openraft::raft::VoteRequest<MemberId>),
    /// The file's records follow, a frame each, and then an empty frame. Gives the receiver's vote.
    Snapshot(Vote, Meta),
    /// Since `space-member/2`. `Append`s follow, a frame each, and each goes on from the last. Each
    /// frame that comes back answers some of them: how many, and an `Appended`.
    Appends,
    /// Since `space-member/2`. The leader with this vote asks the receiver to stand. Gives whether it does.
    TakeOver(Vote),
}

pub type Append = openraft::raft::AppendEntriesRequest<Types>;
pub type Appended = openraft::raft::AppendEntriesResponse<MemberId>;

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
    Ok(postcard::from_bytes(&receive_frame(stream, most).await?)?)
}

async fn receive_frame(stream: &mut RecvStream, most: usize) -> Result<Vec<u8>, Fault> {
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
    Ok(content)
}

/// quinn's `read_to_end` reads out of order, and then gives once more what was sent twice and has been read.
pub async fn expect_end(stream: &mut RecvStream) -> Result<(), Fault> {
    match stream.read(&mut [0]).await? {
        None => Ok(()),
        Some(_) => Err("more follows a message than was announced".into()),
    }
}

pub async fn call<T: DeserializeOwned>(
    connection: &Connection,
    request: &impl Serialize,
) -> Result<T, Fault> {
    Ok(postcard::from_bytes(&exchange(connection, request).await?)?)
}

/// Also gives what follows the response in its frame. An older peer neither sends nor reads that.
pub async fn call_extended<T: DeserializeOwned, X: DeserializeOwned>(
    connection: &Connection,
    request: &impl Serialize,
) -> Result<(T, Option<X>), Fault> {
    let frame = exchange(connection, request).await?;
    let (response, rest) = postcard::take_from_bytes(&frame)?;
    Ok((response, (!rest.is_empty()).then(|| postcard::from_bytes(rest)).transpose()?))
}

async fn exchange(connection: &Connection, request: &impl Serialize) -> Result<Vec<u8>, Fault> {
    let (mut out, mut back) = connection.open_bi().await?;
    send(&mut out, request).await?;
    drop(out);
    let response = receive_frame(&mut back, CHUNK).await?;
    // Dropping a stream before its end would cost a packet that asks the other side to stop.
    expect_end(&mut back).await?;
    Ok(response)
}
