//! Holds each call to what its client's token allows.

use space_core::ids::{Epoch, LeaseId, Serial};
use space_core::shape::{DEAD_LETTER, governing_type};
use space_core::wire::{Access, Action, CallOption, Failure, Op, ParticipantName, Topic, Verb};

use super::state::Engine;
use crate::engine::clients::Rights;
use crate::engine::cost::spend;
use crate::engine::ids::ClientKey;

/// Stands in for a lease that a token must not know of. Serials begin at 1.
const NO_LEASE: LeaseId = LeaseId { epoch: Epoch(0), serial: Serial::MIN };

impl Engine {
    /// Refuses the call, or changes it so that it cannot meet what the token must not learn of.
    #[inline]
    pub(super) fn permit(
        &self,
        client: ClientKey,
        op: &mut Op,
        options: &[CallOption],
    ) -> Result<(), Failure> {
        match self.clients[client].profile.access {
            Access::Full if options.is_empty() => Ok(()),
            Access::Full => self.check_on_behalf(op, options),
            Access::ReadOnly if let Op::Rule { declared, .. } = op => {
                *declared = None;
                Ok(())
            }
            Access::ReadOnly if is_read_only(op) => Ok(()),
            Access::ReadOnly => Err(Failure::ReadOnly),
            Access::Named(id) => {
                let rights = self.credentials.named().rights(id).ok_or_else(revoked)?;
                self.permit_named(rights, op)?;
                self.check_was_given(rights, op, options)
            }
        }
    }

    /// The rights of a client that has a named token.
    pub(super) fn rights_of(&self, client: ClientKey) -> Result<Option<&Rights>, Failure> {
        match self.clients[client].profile.access {
            Access::Named(id) => Ok(Some(self.credentials.named().rights(id).ok_or_else(revoked)?)),
            Access::Full | Access::ReadOnly => Ok(None),
        }
    }

    /// It has no wildcard, so that a new operation is not allowed by mistake.
    fn permit_named(&self, rights: &Rights, op: &mut Op) -> Result<(), Failure> {
        op.entries().try_for_each(|entry| rights.check_write(entry))?;
        let verb = if op.action().is_some_and(Action::takes) { Verb::Take } else { Verb::Read };
        let operator =
            |what| Err(rights.refusal(format_args!("cannot {what}; that needs the full token")));
        match op {
            // A conditional write tells whether there is a match, so it is a read too.
            Op::Lookup { template, .. }
            | Op::Count { template, .. }
            | Op::Scan { template, .. }
            | Op::WriteUnless { template, .. } => rights.narrow(verb, template),
            Op::LookupAny { templates, .. } | Op::Register { templates, .. } => {
                templates.iter_mut().try_for_each(|template| rights.narrow(verb, template))
            }
            Op::Update { template, .. } | Op::Remove { template, .. } => {
                rights.narrow(Verb::Take, template)
            }
            Op::TakeMany { templates, .. } => {
                templates.iter_mut().try_for_each(|template| rights.narrow(Verb::Take, template))
            }
            Op::Renew { leases, .. } => leases
                .iter_mut()
                .try_for_each(|lease| self.permit_lease(rights, lease, &[Verb::Write, Verb::Take])),
            Op::Attest { leases, .. } => {
                for lease in leases {
                    if self.permit_lease(rights, lease, &[Verb::Write, Verb::Take]).is_err() {
                        *lease = NO_LEASE;
                    }
                }
                Ok(())
            }
            // Only a writer settles a rule. The call that follows is refused if the type is not the token's.
            Op::Rule { type_name, declared } => {
                if !rights.allows(Verb::Write, type_name) {
                    *declared = None;
                    if !rights.allows(Verb::Read, type_name) {
                        *type_name = DEAD_LETTER.into();
                    }
                }
                Ok(())
            }
            Op::Waits { .. } | Op::BreakDeadlock { .. } | Op::Relocate(_) => {
                operator("be a partition's")
            }
            Op::Swap { old, .. } => self.permit_lease(rights, old, &[Verb::Take]),
            Op::Join { participants, .. } => {
                participants.iter_mut().try_for_each(|(name, _)| set_apart(rights, name))
            }
            Op::Attend { participant } | Op::Answer { participant, .. } => {
                set_apart(rights, participant)
            }
            Op::Inspect(Topic::Overview) | Op::InDoubt if rights.reads_all() => Ok(()),
            Op::Inspect(Topic::Overview) | Op::InDoubt => Err(rights.lacks(Verb::Read, "*")),
            // These leave out what it may not read.
            Op::Inspect(
                Topic::Types | Topic::Waits | Topic::Transactions | Topic::Transaction(_),
            )
            | Op::OpenView { for_backup: false } => Ok(()),
            // Their registrations have been narrowed, and are their client's alone.
            Op::NextEvents { .. } | Op::NextPage { .. } => Ok(()),
            Op::Write { .. }
            | Op::WriteAll { .. }
            | Op::Restore { .. }
            | Op::Now
            | Op::Inspect(Topic::Limits) => Ok(()),
            Op::Begin { .. }
            | Op::Reserve { .. }
            | Op::Commit { .. }
            | Op::Abort { .. }
            | Op::State { .. }
            | Op::Blame { .. } => Ok(()),
            Op::OpenView { for_backup: true } | Op::HoldCommits { .. } => operator("make a backup"),
            Op::Force { .. } => operator("force a transaction"),
            Op::Rotate { .. }
            | Op::CreateToken(_)
            | Op::RevokeToken { .. }
            | Op::Inspect(Topic::Tokens) => operator("manage tokens"),
        }
    }

    /// Ids can be guessed, so one that is not the token's business is answered like one that never was.
    fn permit_lease(
        &self,
        rights: &Rights,
        lease: &mut LeaseId,
        any_of: &[Verb],
    ) -> Result<(), Failure> {
        spend(4);
        let is_own = match self.store.find(*lease) {
            Some(slot) => {
                let entry = self.store.entry(slot);
                let type_name = governing_type(entry.shape(), entry.body());
                let is_allowed = any_of.iter().any(|verb| rights.allows(*verb, type_name));
                if !is_allowed && rights.allows(Verb::Read, type_name) {
                    return Err(rights.lacks(any_of[0], type_name));
                }
                is_allowed
            }
            None => {
                let listener = self.registrations.get(lease.serial).map(|known| known.client);
                let access = listener.map(|client| self.clients[client].profile.access);
                access.or_else(|| Some(self.owner_of(*lease)?.access)) == Some(rights.access())
            }
        };
        if !is_own {
            *lease = NO_LEASE;
        }
        Ok(())
    }
}

fn revoked() -> Failure {
    Failure::Forbidden("the token has been revoked".to_owned())
}

/// Gives each token's participants names of their own, so that none can vote in another's place.
fn set_apart(rights: &Rights, name: &mut ParticipantName) -> Result<(), Failure> {
    let ParticipantName::Own(own) = name else {
        return Err(rights.refusal("cannot be a peer's; a server needs the other's full token"));
    };
    *name = ParticipantName::own(&format!("{}/{own}", rights.name()))
        .map_err(|too_long| Failure::Invalid(too_long.to_string()))?;
    Ok(())
}

/// Whose leases a renewal names is checked when it runs.
fn is_read_only(op: &Op) -> bool {
    let harmless = match op {
        Op::Lookup { action, .. } | Op::LookupAny { action, .. } => !action.takes(),
        Op::Inspect(topic) => *topic != Topic::Tokens,
        Op::Count { .. }
        | Op::Register { .. }
        | Op::NextPage { .. }
        | Op::NextEvents { .. }
        | Op::Renew { .. }
        | Op::Scan { .. }
        | Op::Attest { .. }
        | Op::Now
        | Op::InDoubt => true,
        Op::OpenView { for_backup } => !for_backup,
        _ => false,
    };
    harmless && op.under().is_none()
}
