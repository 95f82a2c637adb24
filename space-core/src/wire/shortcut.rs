//! Writes and reads the commonest messages without serde, which takes three times as long.
//!
//! The bytes are the same. Reading gives up on whatever is unusual or wrong, and leaves that to serde.

use serde::{Deserialize, Serialize};

use super::dictionary::{ReceivedNames, SentNames};
use super::frame::append;
use super::limits::MAX_OPTIONS;
use super::message::{ClientMessage, Grant, Reply, ServerMessage};
use super::op::{Action, Op};
use super::span::Span;
use super::varint;
use crate::condition::{Condition, Conditions, EncodedTemplate, Test};
use crate::ids::{Epoch, LeaseId, RequestId, Serial};
use crate::lists::push_with;
use crate::raw_entry::RawEntry;
use crate::space_id::SpaceId;
use crate::transaction::TransactionId;

// The positions of variants in their enums.
const CALL: u8 = 0;
const ACKNOWLEDGE: u8 = 1;
const CALL_WITH: u8 = 7;
const WRITE: u8 = 0;
const LOOKUP: u8 = 1;
const COMMIT: u8 = 8;
const READ: u8 = 0;
const TAKE: u8 = 1;
const EQUALS: u8 = 0;
const REPLY: u8 = 1;
const DONE: u8 = 1;
const NOTHING: u8 = 2;
const ENTRY: u8 = 3;
const WRITTEN: u8 = 4;
const JOB: u8 = 22;

/// A template with more conditions is left to serde, which checks their number.
const FEW_CONDITIONS: u8 = 16;

pub(super) struct Writer<'a> {
    pub names: &'a mut SentNames,
    pub out: &'a mut Vec<u8>,
}

impl Writer<'_> {
    /// False if it has left the message to serde.
    #[inline]
    pub fn client_message(&mut self, message: &ClientMessage) -> bool {
        match message {
            ClientMessage::Call(id, op) => self.byte(CALL).number(id.0).op(op),
            ClientMessage::CallWith(id, options, op) => {
                self.byte(CALL_WITH).number(id.0).by_serde(options).op(op)
            }
            ClientMessage::Acknowledge(first, last) => {
                self.byte(ACKNOWLEDGE).number(first.0).number(last.0);
                true
            }
            _ => false,
        }
    }

    /// False if it has left the message to serde.
    #[inline]
    pub fn server_message(&mut self, message: &ServerMessage) -> bool {
        let ServerMessage::Reply(id, reply) = message else { return false };
        self.byte(REPLY).number(id.0);
        match reply {
            Reply::Done => self.byte(DONE),
            Reply::Nothing => self.byte(NOTHING),
            Reply::Entry(entry) => self.byte(ENTRY).entry(entry),
            Reply::Written(grant) => self.byte(WRITTEN).lease(grant.id).span(grant.duration),
            Reply::Job(entry, id, attempt) => {
                self.byte(JOB).entry(entry).lease(*id).number((*attempt).into())
            }
            _ => return false,
        };
        true
    }

    #[inline]
    fn op(&mut self, op: &Op) -> bool {
        match op {
            Op::Write { entry, lease, under } => {
                self.byte(WRITE).entry(entry).span(*lease).under(under.as_ref())
            }
            Op::Lookup { template, action, if_exists, timeout, under } => {
                self.byte(LOOKUP).template(template).action(*action).byte((*if_exists).into());
                self.span(*timeout).under(under.as_ref())
            }
            Op::Commit { transaction, wait: None } => {
                self.byte(COMMIT).transaction(transaction).byte(0)
            }
            _ => return false,
        };
        true
    }

    #[inline]
    fn entry(&mut self, entry: &RawEntry) -> &mut Self {
        let shape = self.names.shape_number(entry.shape());
        self.number(shape.into()).bytes(entry.body())
    }

    #[inline]
    fn template(&mut self, template: &EncodedTemplate) -> &mut Self {
        if !template.arrangement.is_plain() {
            let wire = self.names.template(template);
            return self.by_serde(&wire);
        }
        let selector = self.names.selector_number(&template.selector);
        self.number(selector.into()).number(template.conditions.len() as u64);
        for Condition { field, or_absent, test } in &*template.conditions {
            self.number((*field).into()).byte((*or_absent).into());
            match test {
                Test::Equals(value) => self.byte(EQUALS).bytes(value),
                range => self.by_serde(range),
            };
        }
        self
    }

    #[inline]
    fn action(&mut self, action: Action) -> &mut Self {
        match action {
            Action::Read => self.byte(READ),
            Action::Take => self.byte(TAKE),
            other => self.by_serde(&other),
        }
    }

    #[inline]
    fn under(&mut self, transaction: Option<&TransactionId>) -> &mut Self {
        match transaction {
            None => self.byte(0),
            Some(transaction) => self.byte(1).transaction(transaction),
        }
    }

    fn transaction(&mut self, id: &TransactionId) -> &mut Self {
        match id.is_top_level() {
            true => self.number(id.manager().0).lease(id.lease()).byte(0),
            false => self.by_serde(id),
        }
    }

    #[inline]
    fn lease(&mut self, id: LeaseId) -> &mut Self {
        self.number(id.epoch.0).number(id.serial.0)
    }

    #[inline]
    fn span(&mut self, span: Span) -> &mut Self {
        if span == Span::FOREVER { self.byte(0) } else { self.byte(1).number(span.0) }
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).out.extend_from_slice(bytes);
        self
    }

    #[inline]
    fn number(&mut self, number: u64) -> &mut Self {
        varint::write(number, self.out);
        self
    }

    #[inline]
    fn byte(&mut self, byte: u8) -> &mut Self {
        self.out.push(byte);
        self
    }

    fn by_serde(&mut self, part: &impl Serialize) -> &mut Self {
        append(part, self.out);
        self
    }
}

pub(super) struct Reader<'a> {
    pub names: &'a ReceivedNames,
    pub input: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn client_message(mut self, out: &mut Vec<ClientMessage>) -> Option<()> {
        let (variant, id) = (self.byte()?, RequestId(self.number()?));
        match variant {
            CALL => self.call(out, |op| ClientMessage::Call(id, op)),
            ACKNOWLEDGE => {
                let last = RequestId(self.number()?);
                self.finish(out, || ClientMessage::Acknowledge(id, last))
            }
            CALL_WITH => {
                let count = self.byte().filter(|count| usize::from(*count) <= MAX_OPTIONS)?;
                let mut options = Vec::with_capacity(count.into());
                for _ in 0..count {
                    options.push(self.by_serde()?);
                }
                self.call(out, |op| ClientMessage::CallWith(id, options, Box::new(op)))
            }
            _ => None,
        }
    }

    #[inline]
    pub fn server_message(mut self, out: &mut Vec<ServerMessage>) -> Option<()> {
        self.expect(REPLY)?;
        let id = RequestId(self.number()?);
        let answer = |reply| ServerMessage::Reply(id, reply);
        match self.byte()? {
            DONE => self.finish(out, || answer(Reply::Done)),
            NOTHING => self.finish(out, || answer(Reply::Nothing)),
            ENTRY => {
                let entry = self.entry()?;
                self.finish(out, || answer(Reply::Entry(entry)))
            }
            WRITTEN => {
                let grant = Grant { id: self.lease()?, duration: self.span()? };
                self.finish(out, || answer(Reply::Written(grant)))
            }
            JOB => {
                let (entry, job, attempt) = (self.entry()?, self.lease()?, self.narrow()?);
                self.finish(out, || answer(Reply::Job(entry, job, attempt)))
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn call(
        mut self,
        out: &mut Vec<ClientMessage>,
        message: impl FnOnce(Op) -> ClientMessage,
    ) -> Option<()> {
        match self.byte()? {
            WRITE => {
                let (entry, lease, under) = (self.entry()?, self.span()?, self.under()?);
                self.finish(out, || message(Op::Write { entry, lease, under }))
            }
            LOOKUP => {
                let (template, action, if_exists) =
                    (self.template()?, self.action()?, self.flag()?);
                let (timeout, under) = (self.span()?, self.under()?);
                self.finish(out, || {
                    message(Op::Lookup { template, action, if_exists, timeout, under })
                })
            }
            COMMIT => {
                let transaction = self.transaction()?;
                self.expect(0)?;
                self.finish(out, || message(Op::Commit { transaction, wait: None }))
            }
            _ => None,
        }
    }

    /// Adds the message, if nothing follows it.
    #[inline(always)]
    fn finish<M>(self, out: &mut Vec<M>, message: impl FnOnce() -> M) -> Option<()> {
        self.input.is_empty().then(|| push_with(out, message))
    }

    #[inline(always)]
    fn entry(&mut self) -> Option<RawEntry> {
        let (shape, body) = (self.names.shape(self.narrow()?)?, self.bytes()?);
        Some(RawEntry::from_parts(shape.clone(), body.into()))
    }

    /// The number of an arranged template is that of no selector.
    #[inline(always)]
    fn template(&mut self) -> Option<EncodedTemplate> {
        let selector = self.names.selector(self.narrow()?)?;
        let conditions = match self.byte().filter(|count| *count <= FEW_CONDITIONS)? {
            0 => Conditions::None,
            1 => Conditions::One(self.condition()?),
            count => (0..count).map(|_| self.condition()).collect::<Option<_>>()?,
        };
        let template = EncodedTemplate {
            selector: selector.clone(),
            conditions,
            arrangement: Default::default(),
        };
        template.check().is_ok().then_some(template)
    }

    #[inline(always)]
    fn condition(&mut self) -> Option<Condition> {
        let (field, or_absent) = (self.narrow()?, self.flag()?);
        self.expect(EQUALS)?;
        Some(Condition { field, or_absent, test: Test::Equals(self.bytes()?.into()) })
    }

    #[inline]
    fn action(&mut self) -> Option<Action> {
        match *self.input.first()? {
            READ => self.byte().map(|_| Action::Read),
            TAKE => self.byte().map(|_| Action::Take),
            _ => self.by_serde(),
        }
    }

    #[inline]
    fn under(&mut self) -> Option<Option<TransactionId>> {
        if self.flag()? { self.transaction().map(Some) } else { Some(None) }
    }

    fn transaction(&mut self) -> Option<TransactionId> {
        let (manager, lease) = (SpaceId(self.number()?), self.lease()?);
        self.expect(0).map(|()| TransactionId::new(manager, lease, None))
    }

    #[inline]
    fn lease(&mut self) -> Option<LeaseId> {
        Some(LeaseId { epoch: Epoch(self.number()?), serial: Serial(self.number()?) })
    }

    #[inline]
    fn span(&mut self) -> Option<Span> {
        if self.flag()? { self.number().map(Span) } else { Some(Span::FOREVER) }
    }

    #[inline]
    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len: usize = self.narrow()?;
        self.input.split_off(..len)
    }

    #[inline]
    fn narrow<T: TryFrom<u64>>(&mut self) -> Option<T> {
        self.number()?.try_into().ok()
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        varint::read(&mut self.input)
    }

    #[inline]
    fn flag(&mut self) -> Option<bool> {
        self.byte().filter(|byte| *byte <= 1).map(|byte| byte == 1)
    }

    #[inline]
    fn expect(&mut self, wanted: u8) -> Option<()> {
        (self.byte()? == wanted).then_some(())
    }

    #[inline]
    fn byte(&mut self) -> Option<u8> {
        self.input.split_off_first().copied()
    }

    fn by_serde<T: Deserialize<'a>>(&mut self) -> Option<T> {
        let (part, rest) = postcard::take_from_bytes(self.input).ok()?;
        self.input = rest;
        Some(part)
    }
}

#[cfg(test)]
mod tests;
