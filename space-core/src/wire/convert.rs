//! Swaps the entries and templates in a message for their wire forms, and back.

use std::cell::RefCell;
use std::convert::Infallible;

use super::dictionary::{ReceivedNames, SentNames, WireEntry, WireTemplate};
use super::frame::Malformed;
use super::message::{ClientMessage, Reply, ServerMessage};
use super::op::{Op, Writing};
use super::shortcut::{Reader, Writer};
use super::stream::Message;

impl Message for ClientMessage {
    type Wire<'a> = ClientMessage<WireEntry<'a>, WireTemplate<'a>>;

    fn to_wire(&self, names: &mut SentNames) -> Self::Wire<'_> {
        let names = RefCell::new(names);
        let Ok(wire) = self.convert::<_, _, Infallible>(
            |entry| Ok(names.borrow_mut().entry(entry)),
            |template| Ok(names.borrow_mut().template(template)),
        );
        wire
    }

    fn from_wire(wire: Self::Wire<'_>, names: &ReceivedNames) -> Result<Self, Malformed> {
        wire.convert(|entry| names.entry(entry), |template| names.template(template))
    }

    #[inline]
    fn write_by_shortcut(&self, names: &mut SentNames, out: &mut Vec<u8>) -> bool {
        Writer { names, out }.client_message(self)
    }

    #[inline]
    fn read_by_shortcut(input: &[u8], names: &ReceivedNames, out: &mut Vec<Self>) -> bool {
        Reader { names, input }.client_message(out).is_some()
    }

    #[inline]
    fn entry_bytes(&self) -> usize {
        self.as_call().map_or(0, |(_, op)| op.entry_bytes())
    }
}

impl Message for ServerMessage {
    type Wire<'a> = ServerMessage<WireEntry<'a>>;

    fn to_wire(&self, names: &mut SentNames) -> Self::Wire<'_> {
        let Ok(wire) = self.convert::<_, Infallible>(|entry| Ok(names.entry(entry)));
        wire
    }

    fn from_wire(wire: Self::Wire<'_>, names: &ReceivedNames) -> Result<Self, Malformed> {
        wire.convert(|entry| names.entry(entry))
    }

    #[inline]
    fn write_by_shortcut(&self, names: &mut SentNames, out: &mut Vec<u8>) -> bool {
        Writer { names, out }.server_message(self)
    }

    #[inline]
    fn read_by_shortcut(input: &[u8], names: &ReceivedNames, out: &mut Vec<Self>) -> bool {
        Reader { names, input }.server_message(out).is_some()
    }

    #[inline]
    fn entry_bytes(&self) -> usize {
        match self {
            Self::Reply(_, reply) => reply.entry_bytes(),
            _ => 0,
        }
    }
}

impl<E, T> ClientMessage<E, T> {
    fn convert<'a, E2, T2, X>(
        &'a self,
        entry: impl FnMut(&'a E) -> Result<E2, X>,
        template: impl FnMut(&'a T) -> Result<T2, X>,
    ) -> Result<ClientMessage<E2, T2>, X> {
        Ok(match *self {
            Self::Call(id, ref op) => ClientMessage::Call(id, op.convert(entry, template)?),
            Self::CallWith(id, ref options, ref op) => {
                ClientMessage::CallWith(id, options.clone(), Box::new(op.convert(entry, template)?))
            }
            Self::Acknowledge(first, last) => ClientMessage::Acknowledge(first, last),
            Self::Abandon(id) => ClientMessage::Abandon(id),
            Self::Claim(id) => ClientMessage::Claim(id),
            Self::Expect(id) => ClientMessage::Expect(id),
            Self::Ping => ClientMessage::Ping,
            Self::Goodbye => ClientMessage::Goodbye,
        })
    }
}

impl<E, T> Op<E, T> {
    fn convert<'a, E2, T2, X>(
        &'a self,
        mut map_entry: impl FnMut(&'a E) -> Result<E2, X>,
        mut map_template: impl FnMut(&'a T) -> Result<T2, X>,
    ) -> Result<Op<E2, T2>, X> {
        let under = self.under().cloned();
        Ok(match *self {
            Self::Write { ref entry, lease, .. } => {
                Op::Write { entry: map_entry(entry)?, lease, under }
            }
            Self::Lookup { ref template, action, if_exists, timeout, .. } => {
                Op::Lookup { template: map_template(template)?, action, if_exists, timeout, under }
            }
            Self::Update { ref template, ref entry, lease, timeout, .. } => Op::Update {
                template: map_template(template)?,
                entry: map_entry(entry)?,
                lease,
                timeout,
                under,
            },
            Self::WriteUnless { ref template, unless, ref entry, lease, .. } => Op::WriteUnless {
                template: map_template(template)?,
                unless,
                entry: map_entry(entry)?,
                lease,
                under,
            },
            Self::LookupAny { ref templates, action, if_exists, timeout, .. } => Op::LookupAny {
                templates: map_all(templates, map_template)?,
                action,
                if_exists,
                timeout,
                under,
            },
            Self::Attest { census, ref leases } => Op::Attest { census, leases: leases.clone() },
            Self::Count { ref template, .. } => {
                Op::Count { template: map_template(template)?, under }
            }
            Self::Register { ref templates, interest, lease, .. } => Op::Register {
                templates: map_all(templates, map_template)?,
                interest,
                lease,
                under,
            },
            Self::WriteAll { ref writes, .. } => {
                let map = |one: &'a Writing<E>| {
                    Ok(Writing {
                        entry: map_entry(&one.entry)?,
                        lease: one.lease,
                        delay: one.delay,
                    })
                };
                Op::WriteAll { writes: map_all(writes, map)?, under }
            }
            Self::TakeMany { ref templates, max, timeout, .. } => {
                Op::TakeMany { templates: map_all(templates, map_template)?, max, timeout, under }
            }
            Self::NextPage { set, from, max, .. } => Op::NextPage { set, from, max, under },
            Self::Remove { ref template, before, .. } => {
                Op::Remove { template: map_template(template)?, before, under }
            }
            Self::Blame { ref error, is_final, .. } => {
                Op::Blame { error: error.clone(), is_final, under }
            }
            Self::NextEvents { registration, from } => Op::NextEvents { registration, from },
            Self::Renew { ref leases, duration } => Op::Renew { leases: leases.clone(), duration },
            Self::Begin { lease, .. } => Op::Begin { lease, under },
            Self::Commit { ref transaction, wait } => {
                Op::Commit { transaction: transaction.clone(), wait }
            }
            Self::Abort { ref transaction, wait } => {
                Op::Abort { transaction: transaction.clone(), wait }
            }
            Self::State { ref transaction } => Op::State { transaction: transaction.clone() },
            Self::Join { ref transaction, ref participants } => {
                Op::Join { transaction: transaction.clone(), participants: participants.clone() }
            }
            Self::Attend { ref participant } => Op::Attend { participant: participant.clone() },
            Self::Answer { ref participant, ref demand, vote } => {
                Op::Answer { participant: participant.clone(), demand: demand.clone(), vote }
            }
            Self::InDoubt => Op::InDoubt,
            Self::Now => Op::Now,
            Self::HoldCommits { hold } => Op::HoldCommits { hold },
            Self::Rule { ref type_name, ref declared } => {
                Op::Rule { type_name: type_name.clone(), declared: declared.clone() }
            }
            Self::Waits { partition, ref waits } => Op::Waits { partition, waits: waits.clone() },
            Self::Relocate(ref partition) => Op::Relocate(partition.clone()),
            Self::BreakDeadlock { ref cycle } => Op::BreakDeadlock { cycle: cycle.clone() },
            Self::CreateToken(ref token) => Op::CreateToken(token.clone()),
            Self::RevokeToken { ref name } => Op::RevokeToken { name: name.clone() },
            Self::Swap { old, ref entry } => Op::Swap { old, entry: map_entry(entry)? },
            Self::Inspect(ref topic) => Op::Inspect(topic.clone()),
            Self::OpenView { for_backup } => Op::OpenView { for_backup },
            Self::Scan { ref template, view, from, max } => {
                Op::Scan { template: map_template(template)?, view, from, max }
            }
            Self::Restore { ref entries, .. } => Op::Restore {
                entries: map_all(entries, |saved| saved.convert(&mut map_entry))?,
                under,
            },
            Self::Rotate { access, ref token, grace } => {
                Op::Rotate { access, token: token.clone(), grace }
            }
            Self::Reserve { lease } => Op::Reserve { lease },
            Self::Force { ref transaction, verdict } => {
                Op::Force { transaction: transaction.clone(), verdict }
            }
        })
    }
}

impl<E> ServerMessage<E> {
    fn convert<'a, E2, X>(
        &'a self,
        entry: impl FnMut(&'a E) -> Result<E2, X>,
    ) -> Result<ServerMessage<E2>, X> {
        Ok(match *self {
            Self::Welcome(welcome) => ServerMessage::Welcome(welcome),
            Self::Reply(id, ref reply) => ServerMessage::Reply(id, reply.convert(entry)?),
            Self::Offer(id) => ServerMessage::Offer(id),
            Self::Recall(id) => ServerMessage::Recall(id),
            Self::Abandoned(id) => ServerMessage::Abandoned(id),
            Self::Knows(features) => ServerMessage::Knows(features),
            Self::Census(number) => ServerMessage::Census(number),
            Self::Partitions(ref map, own) => ServerMessage::Partitions(map.clone(), own),
            Self::Farewell => ServerMessage::Farewell,
            Self::HasNamedTokens => ServerMessage::HasNamedTokens,
            Self::Members(ref addresses) => ServerMessage::Members(addresses.clone()),
        })
    }
}

impl<E> Reply<E> {
    /// The same reply with each entry in another form.
    pub fn convert<'a, E2, X>(
        &'a self,
        mut map: impl FnMut(&'a E) -> Result<E2, X>,
    ) -> Result<Reply<E2>, X> {
        Ok(match self {
            Self::Failed(failure) => Reply::Failed(failure.clone()),
            Self::Done => Reply::Done,
            Self::Rule(type_name, rule) => Reply::Rule(type_name.clone(), rule.clone()),
            Self::Rank(rank) => Reply::Rank(*rank),
            Self::Report(report) => Reply::Report(report.clone()),
            Self::Viewing(id, entries, head) => Reply::Viewing(*id, *entries, head.clone()),
            Self::Rows(rows, next) => {
                Reply::Rows(map_all(rows, |row| row.convert(&mut map))?, *next)
            }
            Self::Nothing => Reply::Nothing,
            Self::Job(entry, id, attempt) => Reply::Job(map(entry)?, *id, *attempt),
            Self::Time(time, longest_lease) => Reply::Time(*time, *longest_lease),
            Self::Entry(entry) => Reply::Entry(map(entry)?),
            Self::Written(grant) => Reply::Written(*grant),
            Self::Updated(old, grant) => Reply::Updated(map(old)?, *grant),
            Self::Count(count) => Reply::Count(*count),
            Self::Registered(grant) => Reply::Registered(*grant),
            Self::Events(first, events) => Reply::Events(
                *first,
                map_all(events, |(entry, change)| Ok((map(entry)?, *change)))?,
            ),
            Self::AllWritten(grants) => Reply::AllWritten(grants.clone()),
            Self::Entries(entries) => Reply::Entries(map_all(entries, map)?),
            Self::PageFrom(from, entries, next) => {
                Reply::PageFrom(*from, map_all(entries, map)?, *next)
            }
            Self::Page(entries, next) => Reply::Page(map_all(entries, map)?, *next),
            Self::Removed(count, before) => Reply::Removed(*count, *before),
            Self::Renewed(grants) => Reply::Renewed(grants.clone()),
            Self::Begun(id, lease) => Reply::Begun(id.clone(), *lease),
            Self::State(state) => Reply::State(*state),
            Self::Demands(demands) => Reply::Demands(demands.clone()),
            Self::Reserved(first) => Reply::Reserved(*first),
            Self::InDoubt(doubts) => Reply::InDoubt(doubts.clone()),
        })
    }
}

fn map_all<'a, A, B, X>(all: &'a [A], map: impl FnMut(&'a A) -> Result<B, X>) -> Result<Vec<B>, X> {
    all.iter().map(map).collect()
}
