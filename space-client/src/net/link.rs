//! Messages over one QUIC connection: small ones on the main stream, large ones beside it.

use std::sync::Arc;

use bytes::Bytes;
use quinn::{
    Connection, ConnectionError, ReadError, ReadToEndError, RecvStream, SendStream, WriteError,
};
use space_core::wire::{CloseCode, Decoder, Encoder, LARGE_BYTES, Malformed, Message};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::transport::SIDE_STREAMS;

/// Large messages may queue up to this many bytes before they hold up small ones.
const QUEUED_LARGE_BYTES: usize = 256 << 20;

/// A buffer is written out, and given back when idle, beyond this size.
const BUFFER_BYTES: usize = 256 << 10;

/// Why a link carries no more messages.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The connection is gone.
    #[error(transparent)]
    Lost(#[from] ConnectionError),
    /// The peer broke the protocol.
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

impl From<ReadError> for LinkError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::ConnectionLost(lost) => lost.into(),
            other => Malformed::new(other).into(),
        }
    }
}

impl From<WriteError> for LinkError {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::ConnectionLost(lost) => lost.into(),
            other => Malformed::new(other).into(),
        }
    }
}

/// Closes a connection at once, with what has not been sent.
pub fn close(connection: &Connection, code: CloseCode, reason: &str) {
    connection.close((code as u32).into(), reason.as_bytes());
}

/// The sending half of a link.
#[derive(Debug)]
pub struct Sender {
    connection: Connection,
    main: SendStream,
    encoder: Encoder,
    buffer: Vec<u8>,
    sent_on_main: u64,
    large: JoinSet<()>,
    large_bytes: Arc<Semaphore>,
    side_streams: Arc<Semaphore>,
}

impl Sender {
    /// Sends on `main`, and on further streams of `connection`.
    pub fn new(connection: Connection, main: SendStream) -> Self {
        // This fails only on a closed stream, which the first write reports.
        let _ = main.set_priority(1);
        Self {
            connection,
            main,
            encoder: Encoder::default(),
            buffer: Vec::new(),
            sent_on_main: 0,
            large: JoinSet::new(),
            large_bytes: Arc::new(Semaphore::new(QUEUED_LARGE_BYTES)),
            side_streams: Arc::new(Semaphore::new(SIDE_STREAMS as usize)),
        }
    }

    /// Sends and removes all of `messages`. If this is dropped, the link is no longer usable.
    pub async fn send<M: Message + Send + 'static>(
        &mut self,
        messages: &mut Vec<M>,
    ) -> Result<(), LinkError> {
        for message in messages.drain(..) {
            if message.entry_bytes() > LARGE_BYTES {
                self.flush().await?;
                self.send_large(message).await;
                continue;
            }
            self.encoder.encode(&message, &mut self.buffer);
            self.sent_on_main += 1;
            if self.buffer.len() >= BUFFER_BYTES {
                self.flush().await?;
            }
        }
        self.flush().await?;
        self.buffer.shrink_to(BUFFER_BYTES);
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), LinkError> {
        self.main.write_all(&self.buffer).await?;
        self.buffer.clear();
        Ok(())
    }

    async fn send_large<M: Message + Send + 'static>(&mut self, message: M) {
        while self.large.try_join_next().is_some() {}
        let bytes = message.entry_bytes().min(QUEUED_LARGE_BYTES) as u32;
        let room = Arc::clone(&self.large_bytes).acquire_many_owned(bytes).await;
        let (connection, side_streams) = (self.connection.clone(), Arc::clone(&self.side_streams));
        let after = self.sent_on_main;
        self.large.spawn(async move {
            let _held = (room, side_streams.acquire().await);
            if let Err(error) = write_side_stream(&connection, after, message).await {
                // Only a new connection makes the peers agree again on what was sent.
                close(&connection, CloseCode::Malformed, &error.to_string());
            }
        });
    }
}

async fn write_side_stream(
    connection: &Connection,
    after: u64,
    message: impl Message,
) -> Result<(), LinkError> {
    let mut stream = connection.open_uni().await?;
    let mut frames = after.to_le_bytes().to_vec();
    Encoder::default().encode(&message, &mut frames);
    // Dropping the stream finishes it.
    Ok(stream.write_chunk(frames.into()).await?)
}

/// The receiving half of a link.
#[derive(Debug)]
pub struct Receiver<M> {
    connection: Connection,
    main: RecvStream,
    max_content: usize,
    decoder: Decoder,
    buffer: Vec<u8>,
    received_on_main: u64,
    large: JoinSet<Result<(u64, M), LinkError>>,
    /// Large messages that overtook some of the main stream, with how much of it precedes them.
    early: Vec<(u64, M)>,
}

impl<M: Message + Send + 'static> Receiver<M> {
    /// Receives messages whose entries and templates take up to `max_content` bytes.
    pub fn new(connection: Connection, main: RecvStream, max_content: usize) -> Self {
        Self {
            connection,
            main,
            max_content,
            decoder: Decoder::new(max_content),
            buffer: Vec::new(),
            received_on_main: 0,
            large: JoinSet::new(),
            early: Vec::new(),
        }
    }

    /// Waits until `messages` is not empty. Dropping this loses nothing.
    pub async fn receive(&mut self, messages: &mut Vec<M>) -> Result<(), LinkError> {
        while messages.is_empty() {
            let mut chunks = [const { Bytes::new() }; 32];
            let has_room = self.large.len() + self.early.len() < SIDE_STREAMS as usize;
            tokio::select! {
                read = self.main.read_chunks(&mut chunks) => {
                    let count = read?.ok_or_else(|| Malformed::new("the main stream ended"))?;
                    self.decode(&chunks[..count], messages)?;
                }
                stream = self.connection.accept_uni(), if has_room => {
                    self.large.spawn(read_side_stream(stream?, self.max_content));
                }
                Some(large) = self.large.join_next() => self.early.push(large.map_err(Malformed::new)??),
            }
            let due = self.early.extract_if(.., |(after, _)| *after <= self.received_on_main);
            messages.extend(due.map(|(_, message)| message));
        }
        Ok(())
    }

    fn decode(&mut self, chunks: &[Bytes], messages: &mut Vec<M>) -> Result<(), Malformed> {
        chunks.iter().for_each(|chunk| self.buffer.extend_from_slice(chunk));
        let mut input = &self.buffer[..];
        while let Some(message) = self.decoder.decode(&mut input)? {
            self.received_on_main += 1;
            messages.push(message);
        }
        self.buffer.drain(..self.buffer.len() - input.len());
        if self.buffer.is_empty() {
            self.buffer.shrink_to(BUFFER_BYTES);
        }
        Ok(())
    }
}

async fn read_side_stream<M: Message>(
    mut stream: RecvStream,
    max_content: usize,
) -> Result<(u64, M), LinkError> {
    let mut decoder = Decoder::new(max_content);
    let bytes = stream.read_to_end(decoder.max_frame()).await.map_err(|error| match error {
        ReadToEndError::Read(error) => LinkError::from(error),
        ReadToEndError::TooLong => Malformed::new("a large message is too large").into(),
    })?;
    if let Some((after, mut frames)) = bytes.split_first_chunk()
        && let Some(message) = decoder.decode(&mut frames)?
        && frames.is_empty()
    {
        return Ok((u64::from_le_bytes(*after), message));
    }
    Err(Malformed::new("a side stream does not hold exactly one message").into())
}
