//! Side streams. Each carries one large message, so that it holds up nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, ReadError, RecvStream};
use space_core::ids::RequestId;
use space_core::wire::{CloseCode, Decoder, Encoder, Malformed, Message, Protocol, Routed};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::intake::{Arrival, Claim};
use super::link::{LinkError, close};
use super::transport::SIDE_STREAMS;

/// How long a stream that holds a whole message may stay open on an otherwise quiet connection.
const UNFINISHED: Duration = Duration::from_secs(5);
/// How many such times a stream may stop in mid-message. A connection cannot be cut off for so long.
const STALLED: u32 = 6;
/// Less than this is pings and acknowledgements, which crowd out no stream.
const QUIET_BYTES: u64 = 8 << 10;

/// Counts the large messages that are under way on one link, in either direction.
#[derive(Clone, Debug, Default)]
pub struct Transfers(Arc<Count>);

/// Each transfer holds a clone of the inner `Arc`.
#[derive(Debug, Default)]
struct Count(Arc<()>);

impl Transfers {
    pub fn any(&self) -> bool {
        Arc::strong_count(&self.0.0) > 1
    }

    /// Counts one until the result is dropped.
    pub(super) fn begin(&self) -> Arc<()> {
        Arc::clone(&self.0.0)
    }
}

/// The large messages that one side is sending, or that wait for a stream.
#[derive(Debug)]
pub(super) struct SideSender {
    connection: Connection,
    protocol: Protocol,
    transfers: Transfers,
    streams: Arc<Semaphore>,
    /// Each gives its call and its size when it ends.
    tasks: JoinSet<(Option<RequestId>, usize)>,
    /// Dropping one stops its message.
    wanted: BTreeMap<RequestId, oneshot::Sender<()>>,
    bytes: usize,
}

impl SideSender {
    pub fn new(connection: Connection, protocol: Protocol, transfers: Transfers) -> Self {
        let streams = Arc::new(Semaphore::new(SIDE_STREAMS as usize));
        Self {
            connection,
            protocol,
            transfers,
            streams,
            tasks: JoinSet::new(),
            wanted: BTreeMap::new(),
            bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// `after` is how many messages of the main stream come before it.
    pub fn start(&mut self, message: impl Routed, after: u64) {
        let (call, bytes, (want, mut unwanted)) =
            (message.call_id(), message.entry_bytes(), oneshot::channel());
        self.wanted.extend(call.map(|call| (call, want)));
        self.bytes += bytes;
        let (connection, streams) = (self.connection.clone(), Arc::clone(&self.streams));
        // A reset is a fault to a peer that speaks `space/1`.
        let (can_reset, transfer) = (self.protocol != Protocol::V1, self.transfers.begin());
        self.tasks.spawn(async move {
            let (_transfer, open) =
                (transfer, async { (streams.acquire().await, connection.open_uni().await) });
            let (place, mut stream) = tokio::select! {
                biased;
                _ = &mut unwanted => return (call, bytes),
                (place, Ok(stream)) = open => (place, stream),
            };
            let mut frames = after.to_le_bytes().to_vec();
            // Many replies can carry the same huge entry, so it is not copied.
            let body = message
                .first_entry()
                .map(|entry| Bytes::from_owner(entry.body().clone()))
                .unwrap_or_default();
            let gap = Encoder::default().encode_around(&message, &body, &mut frames);
            drop(message);
            let mut head = Bytes::from(frames);
            let tail = head.split_off(gap.unwrap_or(head.len()));
            let send = async {
                stream
                    .write_all_chunks(&mut [head, gap.map(|_| body).unwrap_or_default(), tail])
                    .await?;
                let _ = stream.finish();
                drop(place);
                // Until all has arrived, a reset still saves the rest.
                let _ = stream.stopped().await;
                Ok::<_, LinkError>(())
            };
            tokio::select! {
                sent = send => if let Err(error) = sent {
                    // Only a new connection makes the peers agree again on what was sent.
                    close(&connection, CloseCode::Malformed, &error.to_string());
                },
                _ = unwanted, if can_reset => drop(stream.reset(0_u32.into())),
            }
            (call, bytes)
        });
    }

    #[inline]
    pub fn stop(&mut self, first: RequestId, last: RequestId) {
        if !self.wanted.is_empty() && first <= last {
            self.wanted.extract_if(first..=last, |_, _| true).for_each(drop);
        }
    }

    /// Forgets the messages that have arrived or been stopped.
    pub fn poll_ended(&mut self, context: &mut Context<'_>) {
        while !self.tasks.is_empty()
            && let Poll::Ready(Some(ended)) = self.tasks.poll_join_next(context)
        {
            let Ok((call, bytes)) = ended else { continue };
            self.bytes -= bytes;
            // A resent call can have a second reply, which has taken the place of the first.
            if let Some(call) =
                call.filter(|call| self.wanted.get(call).is_some_and(|want| want.is_closed()))
            {
                self.wanted.remove(&call);
            }
        }
    }
}

/// What a side stream has brought.
#[derive(Debug)]
pub(super) struct Large<M> {
    /// How many messages of the main stream come before it.
    pub after: u64,
    /// Or else the call that there was no room for.
    pub message: Result<(M, Claim), RequestId>,
}

/// `None` if its sender stopped it.
pub(super) async fn read_side_stream<M: Message>(
    connection: Connection,
    protocol: Protocol,
    mut stream: RecvStream,
    max_content: usize,
    mut arrival: Arrival,
) -> Result<Option<Large<M>>, LinkError> {
    let most = Decoder::new(max_content).max_frame();
    let (mut quiet_times, mut received) = (0, connection.stats().udp_rx.bytes);
    loop {
        match timeout(UNFINISHED, stream.read_chunk(usize::MAX, true)).await {
            Ok(Ok(None)) => return Ok(Some(finish(arrival, max_content)?)),
            Ok(Ok(Some(chunk))) if arrival.len() + chunk.bytes.len() > most => {
                return Err(Malformed::new("a large message is too large").into());
            }
            Ok(Ok(Some(chunk))) => {
                arrival.push(&chunk.bytes, most);
                quiet_times = 0;
            }
            Ok(Err(ReadError::Reset(_))) if protocol != Protocol::V1 => return Ok(None),
            Ok(Err(error)) => return Err(error.into()),
            Err(_) => {
                let before = std::mem::replace(&mut received, connection.stats().udp_rx.bytes);
                quiet_times =
                    if received.saturating_sub(before) < QUIET_BYTES { quiet_times + 1 } else { 0 };
                if quiet_times >= STALLED
                    || quiet_times == 1 && decode::<M>(&arrival.bytes, max_content).is_ok()
                {
                    return Err(Malformed::new(
                        "a side stream is not finished; send its whole message, and then end it",
                    )
                    .into());
                }
            }
        }
    }
}

fn finish<M: Message>(arrival: Arrival, max_content: usize) -> Result<Large<M>, Malformed> {
    match arrival {
        Arrival { bytes, claim: Some(claim), .. } => decode(&bytes, max_content)
            .map(|(after, message)| Large { after, message: Ok((message, claim)) }),
        Arrival { after: Some(after), call: Some(call), .. } => {
            Ok(Large { after, message: Err(call) })
        }
        _ => Err(not_one_message()),
    }
}

fn not_one_message() -> Malformed {
    Malformed::new("a side stream does not hold exactly one message")
}

fn decode<M: Message>(bytes: &[u8], max_content: usize) -> Result<(u64, M), Malformed> {
    if let Some((after, mut frames)) = bytes.split_first_chunk()
        && let Some(message) = Decoder::new(max_content).decode(&mut frames)?
        && frames.is_empty()
    {
        return Ok((u64::from_le_bytes(*after), message));
    }
    Err(not_one_message())
}
