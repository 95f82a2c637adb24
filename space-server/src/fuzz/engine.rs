//! Greetings and frames of both protocols, and what peers say, into a live engine.

use std::collections::VecDeque;

use space_core::ids::{ClientId, Epoch, RequestId};
use space_core::wire::{
    Access, ClientMessage, Decoder, Encoder, Hello, Malformed, Op, Protocol, Reply, Right, Routed,
    Secret, ServerMessage, Span, StreamKind, TokenDefinition, TokenId, Writing,
};
use space_core::{RawEntry, RawTemplate, SpaceId, Template};

use super::input::{parts, stretched};
use crate::engine::clients::{ConnectRequest, Credentials, StoredToken, Tokens, digest_of};
use crate::engine::persistence::{Effect, Format, Run, Stored, decode_effects, encode_effects};
use crate::engine::transactions::Query;
use crate::engine::{ClientKey, Engine, Pace, Time};
use crate::limits::Limits;
use crate::net::Announced;

pub const START: Time = Time(1 << 60);
const ENTRY_BYTES: usize = 4096;
/// No input gives the engine nearly this much to do.
const MOST_STEPS: usize = 200_000;

/// What a part is. The two lowest bits of its kind choose one of four connections, of which the first speaks `space/1`.
pub mod step {
    pub const MAIN: u8 = 0;
    pub const CONTROL: u8 = 4;
    pub const HELLO: u8 = 8;
    pub const DISCONNECT: u8 = 12;
    pub const WAIT: u8 = 16;
    pub const RESTART: u8 = 20;
    pub const DEMAND: u8 = 24;
    pub const QUERY_RESULT: u8 = 28;
}

struct Connection {
    client: ClientKey,
    protocol: Protocol,
    decoders: [Decoder; 2],
    announced: Announced,
}

pub struct Live {
    engine: Engine,
    stored: Stored,
    now: Time,
    connections: [Option<Connection>; 4],
    queries: VecDeque<Query>,
}

pub fn limits() -> Limits {
    Limits {
        entry_bytes: ENTRY_BYTES,
        memory_bytes: 1 << 20,
        types: 16,
        outcomes: 8,
        indexes_per_type: 4,
        transaction_depth: 4,
        ..Limits::default()
    }
}

/// Feeds one input to a new space.
pub fn calls(input: &[u8]) {
    let mut live = Live::new();
    parts(input).for_each(|(kind, content)| live.step(kind, content));
    live.restart();
}

impl Live {
    pub fn new() -> Self {
        let rights = Right::parse_all("write,take:J*").expect("it is well-formed");
        let definition = TokenDefinition { name: "app".into(), digest: digest_of("app"), rights };
        let mut stored = Stored::default();
        stored.apply(Effect::TokenCreated(Box::new(StoredToken {
            id: TokenId(0),
            created: Span::ZERO,
            definition,
        })));
        Self::around(stored)
    }

    pub fn around(stored: Stored) -> Self {
        let now = stored.time_at(START);
        let epoch = Epoch(stored.run.map_or(1, |run| run.epoch.0.saturating_add(1)));
        let run =
            Run { space: stored.run.map_or(SpaceId(1), |run| run.space), epoch, relaxed: false };
        let tokens = Tokens { full: Secret("full".into()), read_only: Secret("look".into()) };
        let mut engine = Engine::recover(stored.clone(), run, limits(), now)
            .with_credentials(Credentials::new(Secret::default(), tokens, Vec::new()));
        engine.allow_format(Format::NEWEST);
        // So that a few entries are enough for work to go in steps.
        engine.set_pace(Pace { slice: 4, step: 64, call: 256 });
        let mut live =
            Self { engine, stored, now, connections: Default::default(), queries: VecDeque::new() };
        live.settle();
        live
    }

    #[cfg(test)]
    pub fn stored(&self) -> &Stored {
        &self.stored
    }

    pub fn step(&mut self, kind: u8, content: &[u8]) {
        let (who, now) = (usize::from(kind & 3), self.now);
        match kind & 28 {
            step::HELLO => self.greet(who, content),
            step::DISCONNECT => self.disconnect(who),
            step::WAIT => {
                self.now = now
                    .after(Span(1 << (content.first().unwrap_or(&30) % 54)))
                    .min(Time::LATEST)
                    .max(now)
            }
            step::RESTART => self.restart(),
            step::DEMAND => postcard::from_bytes(content)
                .into_iter()
                .for_each(|demand| self.engine.handle_demand(now, demand)),
            step::QUERY_RESULT => {
                let reply = postcard::from_bytes::<Reply<RawEntry>>(content).unwrap_or(Reply::Done);
                let result =
                    if let Reply::Failed(failure) = reply { Err(failure) } else { Ok(reply) };
                self.queries.pop_front().into_iter().for_each(|query| {
                    self.engine.handle_query_result(now, query.purpose, result.clone())
                });
            }
            stream @ (step::MAIN | step::CONTROL) => {
                if self.receive(who, stream == step::CONTROL, &stretched(kind, content)).is_err() {
                    self.disconnect(who);
                }
            }
            _ => unreachable!("three bits have eight values"),
        }
        // With the top bit, the next part finds background work under way.
        if kind < 128 {
            self.settle();
        }
    }

    fn greet(&mut self, who: usize, greeting: &[u8]) {
        self.disconnect(who);
        let protocol = if who == 0 { Protocol::V1 } else { Protocol::V2 };
        let Ok(Some((hello, introduction))) = Hello::decode(greeting, protocol) else { return };
        let Some(access) = self.engine.credentials().check(&hello.token, self.now) else { return };
        let request = ConnectRequest {
            id: hello.client,
            access,
            resume: hello.resume,
            retry_window: Some(hello.retry_window),
        };
        let Ok(client) = self.engine.handle_connect(self.now, request) else { return };
        self.engine.introduce(client, introduction);
        self.connections
            .iter_mut()
            .for_each(|other| drop(other.take_if(|other| other.client == client)));
        let decoders = [ENTRY_BYTES, 0].map(Decoder::new);
        self.connections[who] =
            Some(Connection { client, protocol, decoders, announced: Announced::default() });
    }

    fn disconnect(&mut self, who: usize) {
        self.connections[who]
            .take()
            .into_iter()
            .for_each(|gone| self.engine.handle_disconnect(self.now, gone.client));
    }

    fn receive(&mut self, who: usize, is_control: bool, mut bytes: &[u8]) -> Result<(), Malformed> {
        let Some(connection) = &mut self.connections[who] else { return Ok(()) };
        let (decoder, mut messages) =
            (&mut connection.decoders[usize::from(is_control)], Vec::<ClientMessage>::new());
        while decoder.decode_onto(&mut bytes, &mut messages)?.is_some() {}
        for message in &messages {
            if connection.protocol == Protocol::V2 {
                message.check_route(if is_control {
                    StreamKind::Control
                } else {
                    StreamKind::Main
                })?;
            }
            connection.announced.check(message)?;
        }
        let mut messages = VecDeque::from(messages);
        for steps in 0.. {
            assert!(steps < MOST_STEPS, "a client's messages are never handled");
            self.engine.handle_messages(self.now, connection.client, &mut messages);
            if messages.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Lets all work end that is due, and checks that what came of it can be read again.
    fn settle(&mut self) {
        for steps in 0.. {
            assert!(steps < MOST_STEPS, "the engine never comes to rest");
            self.engine.handle_timeout(self.now);
            if self.engine.poll_timeout() > self.now {
                break;
            }
        }
        self.queries.extend(self.engine.poll_queries());
        let (mut encoder, mut decoder, mut bytes) =
            (Encoder::default(), Decoder::new(1 << 30), Vec::new());
        for (_, message) in self.engine.poll_output() {
            bytes.clear();
            encoder.encode(&message, &mut bytes);
            let again = decoder.decode::<ServerMessage>(&mut &bytes[..]);
            assert!(matches!(again, Ok(Some(_))), "{message:?} gives {again:?}");
        }
        if let Some(batch) = self.engine.poll_effects() {
            bytes.clear();
            encode_effects(&batch.effects, &mut bytes);
            let effects = decode_effects(&bytes).expect("what is stored can be read");
            effects.into_iter().for_each(|effect| self.stored.apply(effect));
        }
    }

    pub fn restart(&mut self) {
        self.settle();
        let (head, mut cursor) = self.engine.begin_snapshot();
        let mut bytes = Vec::new();
        encode_effects(&head, &mut bytes);
        decode_effects(&bytes).expect("a snapshot can be read");
        while !cursor.is_done() {
            self.engine.continue_snapshot(&mut cursor, 1 << 10);
        }
        let reporter = self.engine.reporter();
        drop((reporter.types(), reporter.waits(), reporter.transaction_tree()));
        *self = Self::around(std::mem::take(&mut self.stored));
    }

    /// Has a client write, and take all that there is, and all leases and deadlines pass.
    pub fn use_up(&mut self) {
        let request = ConnectRequest {
            id: ClientId([0xfe; 16]),
            access: Access::Full,
            resume: false,
            retry_window: None,
        };
        if let Ok(client) = self.engine.handle_connect(self.now, request) {
            let all = RawTemplate::any().__encode().expect("it has no values");
            let take =
                Op::TakeMany { templates: vec![all], max: 99, timeout: Span::ZERO, under: None };
            let (id, begin) = (RequestId(1), Op::Begin { lease: Span::FOREVER, under: None });
            let entry = RawEntry::builder("Job").build().expect("it is well-formed");
            let write = Op::WriteAll {
                writes: vec![Writing { entry, lease: Span::FOREVER, delay: Span::ZERO }; 3],
                under: None,
            };
            let calls = [write, take, begin]
                .into_iter()
                .zip(0..)
                .map(|(op, id)| ClientMessage::Call(RequestId(id), op));
            for message in calls.chain([ClientMessage::Acknowledge(id, id)]) {
                self.engine.handle_messages(self.now, client, &mut [message].into());
                self.settle();
            }
        }
        self.step(step::WAIT, &[53]);
        self.restart();
    }
}
