//! A naive space, written from the specs: lists and linear scans. It shares no code with the engine.
//!
//! Where the engine keeps locks on entries, this keeps a log of deeds for each transaction.

/// Entries, transactions, registrations and calls are all known by the number of the step that made them.
pub type Id = usize;

pub const NEVER: u64 = u64::MAX;

/// Kinds 0 and 1 have trait 0, and kinds 1 and 2 have trait 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item {
    pub id: Id,
    pub kind: u8,
    pub colour: u8,
    /// `None` if the entry lacks the field.
    pub size: Option<u8>,
}

#[derive(Clone, Copy, Debug)]
pub enum Of {
    Anything,
    Kind(u8),
    Trait(u8),
}

#[derive(Clone, Copy, Debug)]
pub struct Pattern {
    pub of: Of,
    pub colour: Option<u8>,
    pub size: Option<Option<u8>>,
}

impl Pattern {
    fn fits(&self, item: &Item) -> bool {
        let of = match self.of {
            Of::Anything => true,
            Of::Kind(kind) => item.kind == kind,
            Of::Trait(number) => item.kind == number || item.kind == number + 1,
        };
        of && self.colour.is_none_or(|colour| colour == item.colour)
            && self.size.is_none_or(|size| size == item.size)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Read,
    Exclusive,
    Committed,
    Dirty,
    Take,
    Update { new: Item, lease: u64 },
}

#[derive(Clone, Copy, Debug)]
pub enum Command {
    Write {
        item: Item,
        lease: u64,
    },
    Find {
        pattern: Pattern,
        goal: Goal,
        if_exists: bool,
        timeout: u64,
    },
    Count(Pattern),
    Notify {
        pattern: Pattern,
        lease: u64,
    },
    Begin {
        lease: u64,
    },
    Renew {
        of: Id,
        lease: u64,
    },
    Commit(Id),
    Abort(Id),
    /// The caller has received this call's entry.
    Keep(Id),
    /// The caller has dropped this call.
    Drop(Id),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Answer {
    Fine,
    Entry(Id),
    Nothing,
    Count(usize),
    UnknownLease,
    NotActive,
    CannotCommit,
    CannotAbort,
}

#[derive(Clone, Copy, PartialEq)]
enum Deed {
    Wrote,
    Read,
    ReadExclusively,
    Took,
    Replaced,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Active,
    Voting,
    Committed,
    Aborted,
}

struct Transaction {
    id: Id,
    parent: Option<Id>,
    state: State,
    expires: u64,
    deeds: Vec<(Deed, Id)>,
}

struct Stored {
    item: Item,
    expires: u64,
}

#[derive(Clone, Copy)]
struct Search {
    call: Id,
    under: Option<Id>,
    pattern: Pattern,
    goal: Goal,
    if_exists: bool,
    deadline: u64,
}

/// A take whose caller has neither kept nor dropped it.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub call: Id,
    pub entry: Id,
    pub under: Option<Id>,
}

pub struct Registration {
    pub id: Id,
    under: Option<Id>,
    pattern: Pattern,
    pub expires: u64,
    pub heard: Vec<Id>,
    pub live: bool,
}

#[derive(Default)]
pub struct Model {
    pub now: u64,
    entries: Vec<Stored>,
    transactions: Vec<Transaction>,
    searches: Vec<Search>,
    /// Calls that wait for a transaction's outcome.
    commits: Vec<(Id, Id)>,
    pub deliveries: Vec<Delivery>,
    pub registrations: Vec<Registration>,
    pub answers: Vec<(Id, Answer)>,
}

impl Model {
    pub fn apply(&mut self, call: Id, command: Command, under: Option<Id>) {
        if under.is_some_and(|id| self.transaction(id).state != State::Active) {
            return self.answers.push((call, Answer::NotActive));
        }
        let answer = self.answer(call, command, under);
        self.answers.extend(answer.map(|answer| (call, answer)));
        self.settle();
    }

    fn answer(&mut self, call: Id, command: Command, under: Option<Id>) -> Option<Answer> {
        let after = |span: u64| self.now.saturating_add(span);
        match command {
            Command::Write { item, lease } => self.write(item, lease, under),
            Command::Find { pattern, goal, if_exists, timeout } => {
                self.searches.push(Search {
                    call,
                    under,
                    pattern,
                    goal,
                    if_exists,
                    deadline: after(timeout),
                });
                return None;
            }
            Command::Count(pattern) => {
                let seen = self.entries.iter().filter(|entry| {
                    pattern.fits(&entry.item) && self.may(Goal::Read, under, entry.item.id)
                });
                return Some(Answer::Count(seen.count()));
            }
            Command::Notify { pattern, lease } => {
                self.registrations.push(Registration {
                    id: call,
                    under,
                    pattern,
                    expires: after(lease),
                    heard: vec![],
                    live: true,
                });
            }
            Command::Begin { lease } => {
                self.transactions.push(Transaction {
                    id: call,
                    parent: under,
                    state: State::Active,
                    expires: after(lease),
                    deeds: vec![],
                });
            }
            Command::Renew { of, lease } => {
                let expires = after(lease);
                let entries = self
                    .entries
                    .iter_mut()
                    .filter(|entry| entry.item.id == of)
                    .map(|entry| &mut entry.expires);
                let registrations = self
                    .registrations
                    .iter_mut()
                    .filter(|r| r.id == of && r.live)
                    .map(|r| &mut r.expires);
                let transactions = self
                    .transactions
                    .iter_mut()
                    .filter(|t| t.id == of && t.state == State::Active)
                    .map(|t| &mut t.expires);
                match entries.chain(registrations).chain(transactions).next() {
                    Some(old) => *old = expires,
                    None => return Some(Answer::UnknownLease),
                }
            }
            Command::Commit(id) => {
                self.commits.push((call, id));
                if self.transaction(id).state == State::Active {
                    self.abort_descendants(id);
                    self.transaction_mut(id).state = State::Voting;
                }
                return None;
            }
            Command::Abort(id) if self.transaction(id).state == State::Committed => {
                return Some(Answer::CannotAbort);
            }
            Command::Abort(id) => self.abort(id),
            Command::Keep(taken) | Command::Drop(taken) => {
                self.searches.retain(|search| search.call != taken);
                let delivery =
                    self.deliveries.extract_if(.., |delivery| delivery.call == taken).next();
                match (command, delivery) {
                    (Command::Keep(_), Some(Delivery { entry, under: None, .. })) => {
                        self.remove(entry)
                    }
                    (Command::Keep(_), Some(Delivery { entry, under: Some(id), .. })) => {
                        self.transaction_mut(id).deeds.push((Deed::Took, entry))
                    }
                    _ => {}
                }
                return None;
            }
        }
        Some(Answer::Fine)
    }

    pub fn next_deadline(&self) -> u64 {
        let entries = self.entries.iter().map(|entry| entry.expires);
        let searches = self.searches.iter().map(|search| search.deadline);
        let registrations = self.registrations.iter().filter(|r| r.live).map(|r| r.expires);
        let transactions =
            self.transactions.iter().filter(|t| t.state == State::Active).map(|t| t.expires);
        entries.chain(searches).chain(registrations).chain(transactions).min().unwrap_or(NEVER)
    }

    /// What a crash must leave: each committed entry that has not been taken for good, with its expiry.
    pub fn committed(&self) -> Vec<(Id, u64)> {
        let entries =
            self.entries.iter().filter(|entry| self.may(Goal::Committed, None, entry.item.id));
        entries.map(|entry| (entry.item.id, entry.expires)).collect()
    }

    pub fn waiting_calls(&self) -> Vec<Id> {
        self.searches.iter().map(|search| search.call).collect()
    }

    pub fn open_transactions(&self) -> Vec<Id> {
        self.transactions.iter().filter(|t| t.state == State::Active).map(|t| t.id).collect()
    }

    /// Applies every rule that is due, the earlier rules first, until none is.
    pub fn settle(&mut self) {
        while self.tidy()
            || self.commit_one()
            || self.serve_one()
            || self.give_up_one()
            || self.expire_one()
        {}
    }

    /// Drops expired entries, and those that one transaction both wrote and took (JS.3.1). Fails
    /// calls whose transaction has ended.
    fn tidy(&mut self) -> bool {
        let undone = |id| {
            self.transactions.iter().any(|t| {
                t.deeds.contains(&(Deed::Wrote, id))
                    && (t.deeds.contains(&(Deed::Took, id))
                        || t.deeds.contains(&(Deed::Replaced, id)))
            })
        };
        if let Some(entry) =
            self.entries.iter().find(|entry| entry.expires <= self.now || undone(entry.item.id))
        {
            self.remove(entry.item.id);
            return true;
        }
        let orphan = self.searches.iter().position(|search| {
            search.under.is_some_and(|id| self.transaction(id).state != State::Active)
        });
        orphan.map(|position| self.finish(position, Answer::NotActive)).is_some()
    }

    fn commit_one(&mut self) -> bool {
        let is_ready = |id| {
            self.transaction(id).state != State::Voting
                || self.deliveries.iter().all(|delivery| delivery.under != Some(id))
        };
        let Some(position) = self.commits.iter().position(|(_, id)| is_ready(*id)) else {
            return false;
        };
        let (call, id) = self.commits.remove(position);
        if self.transaction(id).state == State::Voting {
            self.commit(id);
        }
        let committed = self.transaction(id).state == State::Committed;
        self.answers.push((call, if committed { Answer::Fine } else { Answer::CannotCommit }));
        true
    }

    fn commit(&mut self, id: Id) {
        let deeds = self.close(id, State::Committed);
        let parent = self.transaction(id).parent;
        let took = |entry| {
            deeds.contains(&(Deed::Took, entry)) || deeds.contains(&(Deed::Replaced, entry))
        };
        match parent {
            Some(parent) => self.transaction_mut(parent).deeds.extend(&deeds),
            None => self.entries.retain(|entry| !took(entry.item.id)),
        }
        let written: Vec<_> = self
            .entries
            .iter()
            .map(|entry| entry.item)
            .filter(|item| deeds.contains(&(Deed::Wrote, item.id)))
            .collect();
        written.into_iter().for_each(|item| self.announce(item, parent));
    }

    /// The earliest entry goes first: to all who only look at it, then to the oldest who would lock it.
    fn serve_one(&mut self) -> bool {
        let only_looks = |search: &Search| {
            matches!(
                (search.goal, search.under),
                (Goal::Committed | Goal::Dirty, _) | (Goal::Read, None)
            )
        };
        let next = self.entries.iter().find_map(|entry| {
            let able = self.searches.iter().enumerate().filter(|(_, s)| {
                s.pattern.fits(&entry.item) && self.may(s.goal, s.under, entry.item.id)
            });
            able.min_by_key(|(_, search)| !only_looks(search))
                .map(|(position, search)| (position, *search, entry.item.id))
        });
        let Some((position, Search { call, under, goal, .. }, entry)) = next else { return false };
        self.finish(position, Answer::Entry(entry));
        match (goal, under) {
            (Goal::Take, _) => self.deliveries.push(Delivery { call, entry, under }),
            (Goal::Read, Some(id)) => self.transaction_mut(id).deeds.push((Deed::Read, entry)),
            (Goal::Exclusive, Some(id)) => {
                self.transaction_mut(id).deeds.push((Deed::ReadExclusively, entry))
            }
            (Goal::Update { .. }, Some(id)) => {
                self.transaction_mut(id).deeds.push((Deed::Replaced, entry))
            }
            (Goal::Update { .. }, None) => self.remove(entry),
            _ => {}
        }
        if let Goal::Update { new, lease } = goal {
            self.write(new, lease, under);
        }
        true
    }

    fn give_up_one(&mut self) -> bool {
        let hopeless = |search: &Search| {
            let own_take = |entry| {
                self.doers(entry, &[Deed::Took, Deed::Replaced])
                    .any(|taker| self.encloses(Some(taker), search.under))
            };
            let waits_for_locks = !matches!(search.goal, Goal::Committed | Goal::Dirty);
            !(waits_for_locks
                && self
                    .entries
                    .iter()
                    .any(|entry| search.pattern.fits(&entry.item) && !own_take(entry.item.id)))
        };
        let position = self
            .searches
            .iter()
            .position(|search| search.deadline <= self.now || search.if_exists && hopeless(search));
        position.map(|position| self.finish(position, Answer::Nothing)).is_some()
    }

    fn expire_one(&mut self) -> bool {
        if let Some(registration) =
            self.registrations.iter_mut().find(|r| r.live && r.expires <= self.now)
        {
            registration.live = false;
            return true;
        }
        let expired = self
            .transactions
            .iter()
            .find(|t| t.state == State::Active && t.expires <= self.now)
            .map(|t| t.id);
        expired.map(|id| self.abort(id)).is_some()
    }

    /// A lock can be had if the only conflicting ones belong to the caller or its ancestors (TX.3.5).
    fn may(&self, goal: Goal, under: Option<Id>, entry: Id) -> bool {
        let delivery = self.deliveries.iter().find(|delivery| delivery.entry == entry);
        let any = |deeds| self.doers(entry, deeds).next().is_some();
        let only_ancestors =
            |deeds| self.doers(entry, deeds).all(|doer| self.encloses(Some(doer), under));
        let taken = delivery.is_some() || any(&[Deed::Took, Deed::Replaced]);
        let taken_for_good = delivery.is_some_and(|delivery| delivery.under.is_none());
        match goal {
            Goal::Read => !taken && only_ancestors(&[Deed::Wrote, Deed::ReadExclusively]),
            Goal::Committed => !taken_for_good && !any(&[Deed::Wrote]),
            Goal::Dirty if any(&[Deed::Wrote]) => !taken,
            Goal::Dirty => !taken_for_good && !any(&[Deed::Replaced]),
            _ => !taken && only_ancestors(&[Deed::Wrote, Deed::ReadExclusively, Deed::Read]),
        }
    }

    fn doers(&self, entry: Id, deeds: &[Deed]) -> impl Iterator<Item = Id> {
        self.transactions
            .iter()
            .filter(move |t| t.deeds.iter().any(|(deed, on)| *on == entry && deeds.contains(deed)))
            .map(|t| t.id)
    }

    /// No transaction, the whole space, encloses everything.
    fn encloses(&self, outer: Option<Id>, inner: Option<Id>) -> bool {
        outer == inner || inner.is_some_and(|id| self.encloses(outer, self.transaction(id).parent))
    }

    fn write(&mut self, item: Item, lease: u64, under: Option<Id>) {
        if lease > 0 {
            self.entries.push(Stored { item, expires: self.now.saturating_add(lease) });
            under
                .into_iter()
                .for_each(|id| self.transaction_mut(id).deeds.push((Deed::Wrote, item.id)));
            self.announce(item, under);
        }
    }

    fn announce(&mut self, item: Item, within: Option<Id>) {
        for position in 0..self.registrations.len() {
            let registration = &self.registrations[position];
            if registration.live
                && registration.pattern.fits(&item)
                && self.encloses(within, registration.under)
            {
                self.registrations[position].heard.push(item.id);
            }
        }
    }

    fn abort(&mut self, id: Id) {
        if matches!(self.transaction(id).state, State::Active | State::Voting) {
            self.abort_descendants(id);
            let deeds = self.close(id, State::Aborted);
            self.entries.retain(|entry| !deeds.contains(&(Deed::Wrote, entry.item.id)));
            self.deliveries.retain(|delivery| delivery.under != Some(id));
        }
    }

    fn abort_descendants(&mut self, id: Id) {
        let children: Vec<_> =
            self.transactions.iter().filter(|t| t.parent == Some(id)).map(|t| t.id).collect();
        children.into_iter().for_each(|child| self.abort(child));
    }

    fn close(&mut self, id: Id, state: State) -> Vec<(Deed, Id)> {
        self.registrations.iter_mut().filter(|r| r.under == Some(id)).for_each(|r| r.live = false);
        self.transaction_mut(id).state = state;
        std::mem::take(&mut self.transaction_mut(id).deeds)
    }

    fn finish(&mut self, position: usize, answer: Answer) {
        self.answers.push((self.searches.remove(position).call, answer));
    }

    fn remove(&mut self, id: Id) {
        self.entries.retain(|entry| entry.item.id != id);
    }

    fn transaction(&self, id: Id) -> &Transaction {
        self.transactions.iter().find(|t| t.id == id).unwrap()
    }

    fn transaction_mut(&mut self, id: Id) -> &mut Transaction {
        self.transactions.iter_mut().find(|t| t.id == id).unwrap()
    }
}
