//! What clients did and saw, and whether one space could have shown them that.

use std::collections::BTreeSet;

/// In the order in which they happened.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// The write of this ticket was about to be sent, or has returned.
    Writing(u64),
    Wrote(u64),
    Took(u64),
    /// The counter was about to be raised to this, or has been.
    Raising(u64),
    Raised(u64),
    /// This reader was about to read the counter, or has read this.
    Reading(usize),
    Read(usize, u64),
    /// The commit of this transfer has succeeded, or has failed.
    Transferred(u64),
    NotTransferred,
    /// One transaction found this in all the accounts together.
    Audited(i64),
}

/// What was in the space at the end.
pub struct Rest {
    pub tickets: Vec<u64>,
    pub transfers: BTreeSet<u64>,
}

pub fn check(history: &[Event], rest: &Rest) -> Result<(), String> {
    let (mut sent, mut written, mut taken, mut transfers) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let (mut highest_sent, mut highest_known, mut floors) =
        (0, 0, std::collections::BTreeMap::new());
    for event in
        history.iter().copied().chain(rest.tickets.iter().map(|ticket| Event::Took(*ticket)))
    {
        match event {
            Event::Writing(ticket) => _ = sent.insert(ticket),
            Event::Wrote(ticket) => _ = written.insert(ticket),
            Event::Took(ticket) if !sent.contains(&ticket) => {
                return Err(format!("ticket {ticket} was never written"));
            }
            Event::Took(ticket) if !taken.insert(ticket) => {
                return Err(format!("ticket {ticket} was taken twice"));
            }
            Event::Raising(value) => highest_sent = value,
            Event::Raised(value) => highest_known = value.max(highest_known),
            Event::Reading(reader) => _ = floors.insert(reader, highest_known),
            Event::Read(reader, value) if !(floors[&reader]..=highest_sent).contains(&value) => {
                return Err(format!(
                    "a read gave {value}, when the counter had reached {}",
                    floors[&reader]
                ));
            }
            Event::Read(_, value) => highest_known = value.max(highest_known),
            Event::Transferred(transfer) => _ = transfers.insert(transfer),
            Event::Audited(total) if total != 0 => {
                return Err(format!("the accounts add up to {total}"));
            }
            Event::Took(_) | Event::NotTransferred | Event::Audited(_) => {}
        }
    }
    if let Some(ticket) = written.difference(&taken).next() {
        return Err(format!("ticket {ticket} was acknowledged, and is lost"));
    }
    let wrong = transfers.symmetric_difference(&rest.transfers).next();
    wrong.map_or(Ok(()), |transfer| {
        Err(format!("transfer {transfer} did not end as its client was told"))
    })
}
