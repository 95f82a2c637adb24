//! What the engine asks to have stored: effects, not commands, so that stored data does not depend
//! on how a later engine matches.
//!
//! These types are the storage format. Postcard numbers variants by position, so new ones go last.

use serde::{Deserialize, Serialize};
use space_core::condition::EncodedTemplate;
use space_core::ids::{Epoch, LeaseId, Level, RequestId, Serial};
use space_core::keyed::Keyed;
use space_core::routing::Rule;
use space_core::shape::{Name, Shape};
use space_core::wire::{
    Access, Decoder, Encoder, Interest, MAX_ENTRY_BYTES, Malformed, Message, ParticipantName,
    ReceivedNames, Reply, SentNames, TokenId, WireEntry, WireTemplate,
};
use space_core::{RawEntry, SpaceId, TransactionId};

use crate::engine::clients::{ClientProfile, Keyring, Layout, NamedTokens, Placement, StoredToken};
use crate::engine::ending::Ending;
use crate::engine::ids::{CallKey, ClientKey};
use crate::engine::store::{Kinds, Lock, Marks};
use crate::engine::time::{ClockOffset, Time};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Effect<E = RawEntry, T = EncodedTemplate> {
    /// The clock has reached this, and no serial from this one on has been used.
    Reached(Time, Serial),
    /// A run of the server has begun.
    Started(Run),
    /// The run has ended in good order, with everything stored.
    Stopped,
    /// An entry exists, until this time.
    Added(LeaseId, E, Time),
    /// An entry or a registration is gone.
    Removed(Serial),
    /// An entry's or a registration's lease now ends at this time.
    Renewed(Serial, Time),
    /// A registration exists. No event of it has a sequence number of `sequence` or more.
    Registered {
        id: LeaseId,
        client: ClientKey,
        templates: Vec<T>,
        interest: Interest,
        deadline: Time,
        sequence: u64,
    },
    /// A client exists.
    Joined(ClientKey, ClientProfile),
    /// A client is forgotten, with its receipts.
    Left(ClientKey),
    /// A call was answered thus.
    Answered(CallKey, Reply<E>),
    /// A take was sent this entry, which stays stored until it is `Removed`.
    Delivered(CallKey, Serial),
    /// A client's receipts, from the first id to the second, are gone.
    Released(ClientKey, RequestId, RequestId),
    /// A top-level transaction has committed, or may have.
    Ended(Level, Ending),
    /// The endings of this manager's transactions, up to this one, may have been forgotten.
    Forgot(Level),
    /// This space has voted to commit another manager's transaction, which it knows by this serial.
    Prepared(Serial, TransactionId),
    /// That transaction holds this lock on this entry. An entry that it wrote has been `Added`.
    Locked(Serial, Serial, Lock),
    /// This manager has left a transaction's outcome to this participant.
    HandedOver(TransactionId, ParticipantName),
    /// This manager has decided to commit, and must tell these participants.
    Decided(TransactionId, Vec<ParticipantName>),
    /// What was prepared, handed over or decided under this serial is finished, and its locks are gone.
    Resolved(Serial),
    /// An entry now has these marks. One that is `Added` has none.
    Marked(Serial, Marks),
    /// A batch take was sent these entries, which stay stored until they are `Removed`.
    DeliveredMany(CallKey, Vec<Serial>),
    /// Entries of this shape have been written, with values of these kinds.
    Seen(Keyed<Shape>, Box<Kinds>),
    /// This shape, which has no entries, is forgotten.
    Unseen(Keyed<Shape>),
    /// These tokens replace those of the identity.
    Rotated(Box<Keyring>),
    /// The wall clock has stepped, and now has this offset. It needs format 2.
    ClockStepped(ClockOffset),
    /// The `Locked` effects of this transaction follow in slices, before its outcome. It needs format 2, as do the next two.
    Staging(Serial),
    /// That transaction has committed, or else aborted.
    Concluded(Serial, bool),
    /// What that transaction's outcome removes is gone, and so are its locks. Without an outcome, it has aborted.
    Unstaged(Serial),
    /// A named token exists. It needs format 2, as do its clients and their registrations.
    TokenCreated(Box<StoredToken>),
    /// It is gone.
    TokenRevoked(TokenId),
    /// This is a partition of a space. It needs format 2, as does the next.
    Partitioned(Box<Layout>),
    /// A type is spread thus.
    Ruled(Name, Rule),
}

/// A version of the storage format. A folder keeps its version until something newer is written to
/// it, so that an earlier release can open it for as long as possible.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    #[default]
    V1 = 1,
    V2 = 2,
}

impl Format {
    pub const NEWEST: Self = Self::V2;

    /// The oldest that can hold such a registration.
    pub fn of_registration(interest: Interest, templates: &[EncodedTemplate]) -> Self {
        let is_new = interest == Interest::Removals
            || templates
                .iter()
                .any(|template| template.has_range_of_times() || template.is_restricted());
        if is_new { Self::V2 } else { Self::V1 }
    }
}

impl Effect {
    pub fn of_tokens(tokens: &NamedTokens) -> impl Iterator<Item = Self> {
        tokens.iter().map(|token| Self::TokenCreated(Box::new(token.clone())))
    }

    pub fn of_placement(placement: &Placement) -> impl Iterator<Item = Self> {
        let layout =
            placement.layout.iter().map(|layout| Self::Partitioned(Box::new(layout.clone())));
        layout.chain(
            placement
                .rules
                .iter()
                .map(|(type_name, rule)| Self::Ruled(type_name.clone(), rule.clone())),
        )
    }

    /// A number from which an engine would go on counting.
    fn count(&self) -> u64 {
        match self {
            Self::Reached(_, serial) | Self::Prepared(serial, _) | Self::Staging(serial) => {
                serial.0
            }
            Self::Added(id, ..) => id.serial.0,
            Self::Registered { id, sequence, .. } => id.serial.0.max(*sequence),
            Self::HandedOver(id, _) | Self::Decided(id, _) => id.lease().serial.0,
            Self::Joined(client, _) => client.0,
            _ => 0,
        }
    }

    /// The oldest format that can hold it.
    #[inline]
    pub fn format(&self) -> Format {
        match self {
            Self::ClockStepped(_)
            | Self::Staging(_)
            | Self::Concluded(..)
            | Self::Unstaged(_)
            | Self::TokenCreated(_)
            | Self::TokenRevoked(_)
            | Self::Partitioned(_)
            | Self::Ruled(..)
            | Self::Joined(_, ClientProfile { access: Access::Named(_), .. }) => Format::V2,
            Self::Registered { interest, templates, .. } => {
                Format::of_registration(*interest, templates)
            }
            _ => Format::V1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub space: SpaceId,
    pub epoch: Epoch,
    /// Whether it answers before it syncs, so that a crash can lose what it has acknowledged.
    pub relaxed: bool,
}

/// Each record defines the names that it uses, so that it can be read without those before it.
pub fn encode_effects<'a>(effects: impl IntoIterator<Item = &'a Effect>, out: &mut Vec<u8>) {
    let mut encoder = Encoder::default();
    effects.into_iter().for_each(|effect| encoder.encode(effect, out));
}

pub fn decode_effects(mut content: &[u8]) -> Result<Vec<Effect>, Malformed> {
    let mut decoder = Decoder::new(MAX_ENTRY_BYTES);
    let effects = std::iter::from_fn(|| decoder.decode(&mut content).transpose())
        .collect::<Result<_, _>>()?;
    if content.is_empty() {
        Ok(effects)
    } else {
        Err(Malformed::new("its last frame is cut short"))
    }
}

/// The bytes that `begins_a_write` looks at.
pub const WRITE_SIGN_BYTES: usize = 12;

/// Whether an `Added` seems to begin here, in bytes that are too damaged to decode.
pub fn begins_a_write(bytes: &[u8]) -> bool {
    // The top of a frame's length, its kind, the variant, and an epoch of this century in nine bytes.
    matches!(bytes, [0, 0, 3, epoch @ .., 0x0d..0x40] if epoch.iter().all(|byte| *byte >= 0x80))
}

impl Message for Effect {
    type Wire<'a> = Effect<WireEntry<'a>, WireTemplate<'a>>;

    fn to_wire(&self, names: &mut SentNames) -> Self::Wire<'_> {
        let names = std::cell::RefCell::new(names);
        let Ok(wire) = self.convert::<_, _, std::convert::Infallible>(
            |entry| Ok(names.borrow_mut().entry(entry)),
            |template| Ok(names.borrow_mut().template(template)),
        );
        wire
    }

    fn from_wire(wire: Self::Wire<'_>, names: &ReceivedNames) -> Result<Self, Malformed> {
        let effect =
            wire.convert(|entry| names.entry(entry), |template| names.template(template))?;
        match &effect {
            Effect::Partitioned(layout)
                if usize::from(layout.own.0) >= layout.map.partitions().len() =>
            {
                Err(Malformed::new("it names a partition that its map lacks"))
            }
            Effect::Reached(time, _) if *time > Time::LATEST => {
                Err(Malformed::new("it has a time that no clock can have reached"))
            }
            _ if effect.count() >= 1 << 62 => {
                Err(Malformed::new("it has a count that no space can have reached"))
            }
            _ => Ok(effect),
        }
    }

    fn entry_bytes(&self) -> usize {
        match self {
            Self::Added(_, entry, _) => entry.body().len(),
            Self::Answered(_, reply) => reply.entry_bytes(),
            _ => 0,
        }
    }
}

impl<E, T> Effect<E, T> {
    fn convert<'a, E2, T2, X>(
        &'a self,
        mut map_entry: impl FnMut(&'a E) -> Result<E2, X>,
        map_template: impl FnMut(&'a T) -> Result<T2, X>,
    ) -> Result<Effect<E2, T2>, X> {
        Ok(match *self {
            Self::Reached(time, serial) => Effect::Reached(time, serial),
            Self::Started(run) => Effect::Started(run),
            Self::Stopped => Effect::Stopped,
            Self::Partitioned(ref layout) => Effect::Partitioned(layout.clone()),
            Self::Ruled(ref type_name, ref rule) => Effect::Ruled(type_name.clone(), rule.clone()),
            Self::TokenCreated(ref token) => Effect::TokenCreated(token.clone()),
            Self::TokenRevoked(id) => Effect::TokenRevoked(id),
            Self::Staging(serial) => Effect::Staging(serial),
            Self::Concluded(serial, has_committed) => Effect::Concluded(serial, has_committed),
            Self::Unstaged(serial) => Effect::Unstaged(serial),
            Self::ClockStepped(offset) => Effect::ClockStepped(offset),
            Self::Seen(ref shape, ref kinds) => Effect::Seen(shape.clone(), kinds.clone()),
            Self::Unseen(ref shape) => Effect::Unseen(shape.clone()),
            Self::Rotated(ref keyring) => Effect::Rotated(keyring.clone()),
            Self::Added(id, ref entry, deadline) => Effect::Added(id, map_entry(entry)?, deadline),
            Self::Removed(serial) => Effect::Removed(serial),
            Self::Renewed(serial, deadline) => Effect::Renewed(serial, deadline),
            Self::Registered { id, client, ref templates, interest, deadline, sequence } => {
                Effect::Registered {
                    id,
                    client,
                    templates: templates.iter().map(map_template).collect::<Result<_, _>>()?,
                    interest,
                    deadline,
                    sequence,
                }
            }
            Self::Joined(client, member) => Effect::Joined(client, member),
            Self::Left(client) => Effect::Left(client),
            Self::Answered(call, ref reply) => Effect::Answered(call, reply.convert(map_entry)?),
            Self::Delivered(call, entry) => Effect::Delivered(call, entry),
            Self::Released(client, first, last) => Effect::Released(client, first, last),
            Self::Ended(level, ending) => Effect::Ended(level, ending),
            Self::Forgot(level) => Effect::Forgot(level),
            Self::Prepared(serial, ref id) => Effect::Prepared(serial, id.clone()),
            Self::Locked(transaction, entry, lock) => Effect::Locked(transaction, entry, lock),
            Self::HandedOver(ref id, ref name) => Effect::HandedOver(id.clone(), name.clone()),
            Self::Decided(ref id, ref names) => Effect::Decided(id.clone(), names.clone()),
            Self::Resolved(serial) => Effect::Resolved(serial),
            Self::Marked(serial, marks) => Effect::Marked(serial, marks),
            Self::DeliveredMany(call, ref entries) => Effect::DeliveredMany(call, entries.clone()),
        })
    }
}
