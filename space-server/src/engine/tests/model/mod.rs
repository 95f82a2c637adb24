//! A naive space, written from the specs: lists and linear scans. It shares no code with the engine.
//!
//! Where the engine keeps locks on entries, this keeps a log of deeds for each transaction.

mod groups;
mod lagging;

use super::commands::*;
pub use lagging::Lagging;

#[derive(Clone, Copy, PartialEq)]
enum Deed {
    Wrote,
    Read,
    ReadExclusively,
    Took,
    Replaced,
    /// Beside the take itself.
    Attempted,
    TookInTurn,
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
    due: Option<u64>,
    attempts: u32,
    /// How many entries had been written before it.
    place: usize,
    is_cancelled: bool,
}

#[derive(Clone, Copy)]
struct Search {
    call: Id,
    under: Option<Id>,
    patterns: [Pattern; 2],
    goal: Goal,
    if_exists: bool,
    deadline: u64,
}

impl Search {
    fn fits(&self, item: &Item) -> bool {
        self.patterns.iter().any(|pattern| pattern.fits(item))
    }

    fn sees(&self, entry: &Stored) -> bool {
        self.fits(&entry.item) && (entry.due.is_none() || self.patterns[0].with_delayed)
    }

    /// What it writes if it finds nothing.
    fn fallback(&self) -> Option<New> {
        match self.goal {
            Goal::Update { new, or_write: true } | Goal::Unless { new, .. } => Some(new),
            _ => None,
        }
    }

    fn only_looks(&self) -> bool {
        matches!((self.goal, self.under), (Goal::Committed | Goal::Dirty, _) | (Goal::Read, None))
    }
}

/// A take whose caller has neither kept nor dropped it.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub call: Id,
    pub entry: Id,
    pub under: Option<Id>,
    is_job: bool,
    is_in_turn: bool,
    /// Set if the entry was committed, and its lease has ended since.
    lapsed: Option<(Item, Gone)>,
}

pub struct Registration {
    pub id: Id,
    under: Option<Id>,
    patterns: [Pattern; 2],
    pub purpose: Purpose,
    /// How many entries had been written before it.
    place: usize,
    /// The entries that it could read when it last looked, and whether it could take them.
    seen: Vec<(Id, bool)>,
    pub expires: u64,
    pub heard: Vec<Id>,
    pub live: bool,
}

#[derive(Default)]
pub struct Model {
    /// A waiter with an order or groups was served in the instant in which an older call could end.
    /// Either may come first.
    pub has_two_outcomes: bool,
    pub now: u64,
    entries: Vec<Stored>,
    /// Those whose lease has ended, with their places. One that has been taken may still hold its group.
    lapsed: Vec<(Item, usize)>,
    written: usize,
    transactions: Vec<Transaction>,
    searches: Vec<Search>,
    /// Calls that wait for a transaction's outcome.
    commits: Vec<(Id, Id)>,
    pub deliveries: Vec<Delivery>,
    pub registrations: Vec<Registration>,
    pub answers: Vec<(Id, Answer)>,
    /// Calls, each with the entry that is set aside for it.
    offers: Vec<(Id, Id)>,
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
            Command::Write { item, lease } => self.write(item, lease, 0, under),
            Command::WriteAll { items, lease, delay } => {
                items.into_iter().for_each(|item| self.write(item, lease, delay, under))
            }
            Command::TakeMany { patterns, max, .. } => {
                let taken: Vec<_> = self
                    .reachable(&patterns, Goal::Take, under)
                    .take(max)
                    .map(|entry| entry.item.id)
                    .collect();
                self.deliveries.extend(taken.iter().map(|&entry| Delivery {
                    call,
                    entry,
                    under,
                    is_job: false,
                    is_in_turn: patterns[0].group.is_some(),
                    lapsed: None,
                }));
                return Some(if taken.is_empty() {
                    Answer::Nothing
                } else {
                    Answer::Entries(taken)
                });
            }
            Command::Remove(pattern) => {
                let taken: Vec<_> = self
                    .reachable(&[pattern], Goal::Take, under)
                    .map(|entry| entry.item.id)
                    .collect();
                taken.iter().for_each(|entry| self.take(*entry, under));
                return Some(Answer::Count(taken.len()));
            }
            Command::Page { set, max, goal } => {
                let Some(set) = self.registrations.iter().find(|r| r.id == set && r.live) else {
                    return Some(Answer::UnknownLease);
                };
                let older = self
                    .reachable(&set.patterns, goal, under)
                    .filter(|entry| entry.place < set.place);
                let page: Vec<_> = older.take(max).map(|entry| entry.item.id).collect();
                if let (Some(id), Goal::Read) = (under, goal) {
                    self.transaction_mut(id)
                        .deeds
                        .extend(page.iter().map(|entry| (Deed::Read, *entry)));
                }
                return Some(Answer::Entries(page));
            }
            Command::Find { patterns, goal, if_exists, timeout } => {
                self.searches.push(Search {
                    call,
                    under,
                    patterns,
                    goal,
                    if_exists,
                    deadline: after(timeout),
                });
                return None;
            }
            Command::Count(pattern, goal) => {
                return Some(Answer::Count(self.reachable(&[pattern], goal, under).count()));
            }
            Command::Register { patterns, purpose, lease } => {
                self.registrations.push(Registration {
                    id: call,
                    under,
                    patterns,
                    purpose,
                    place: self.written,
                    seen: self.view(&patterns, under),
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
                self.entry_mut(of).into_iter().for_each(|entry| entry.is_cancelled = lease == 0);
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
                let deliveries: Vec<_> =
                    self.deliveries.extract_if(.., |delivery| delivery.call == taken).collect();
                for Delivery { entry, under, is_job, is_in_turn, lapsed, .. } in deliveries {
                    if let Some((item, gone)) = lapsed {
                        let is_taken = matches!(command, Command::Keep(_)) && under.is_none();
                        self.announce_removal(item, if is_taken { Gone::Taken } else { gone });
                    }
                    if let Command::Keep(_) = command {
                        self.take(entry, under);
                        self.note_turn(entry, under.filter(|_| is_in_turn));
                    } else if let Some(id) = under.filter(|_| is_job) {
                        self.transaction_mut(id)
                            .deeds
                            .retain(|deed| *deed != (Deed::Attempted, entry));
                        self.entry_mut(entry).into_iter().for_each(|job| job.attempts -= 1);
                    }
                }
                return None;
            }
        }
        Some(Answer::Fine)
    }

    pub fn next_deadline(&self) -> u64 {
        let entries =
            self.entries.iter().map(|entry| entry.expires.min(entry.due.unwrap_or(NEVER)));
        let searches = self.searches.iter().map(|search| search.deadline);
        let registrations = self.registrations.iter().filter(|r| r.live).map(|r| r.expires);
        let transactions =
            self.transactions.iter().filter(|t| t.state == State::Active).map(|t| t.expires);
        entries.chain(searches).chain(registrations).chain(transactions).min().unwrap_or(NEVER)
    }

    /// What a crash must leave: each committed entry that has not been taken for good.
    pub fn committed(&self) -> Vec<Lasting> {
        let entries = self
            .entries
            .iter()
            .filter(|entry| self.locks_allow(Goal::Committed, None, entry.item.id));
        entries
            .map(|&Stored { item, expires, due, attempts, .. }| Lasting {
                id: item.id,
                expires,
                due,
                attempts,
            })
            .collect()
    }

    pub fn patterns_of(&self, registration: Id) -> [Pattern; 2] {
        self.registrations.iter().find(|r| r.id == registration).unwrap().patterns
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
            || self.wake_one()
            || self.commit_one()
            || self.observe()
            || self.serve_one()
            || self.give_up_one(false)
            || self.give_up_one(true)
            || self.expire_one()
        {}
    }

    /// Drops expired entries, and those that one transaction both wrote and took (JS.3.1). Fails
    /// calls whose transaction has ended.
    fn tidy(&mut self) -> bool {
        if let Some(entry) = self
            .entries
            .iter()
            .find(|entry| entry.expires <= self.now || self.is_undone(entry.item.id))
        {
            let (item, gone) =
                (entry.item, if entry.is_cancelled { Gone::Cancelled } else { Gone::Expired });
            self.lapsed.extend((entry.expires <= self.now).then_some((item, entry.place)));
            let is_committed = self.doers(item.id, &[Deed::Wrote]).next().is_none();
            // Whether it was taken in time is not known yet.
            match self.deliveries.iter_mut().find(|delivery| delivery.entry == item.id) {
                Some(delivery) => delivery.lapsed = is_committed.then_some((item, gone)),
                None if is_committed => self.announce_removal(item, gone),
                None => {}
            }
            self.entries.retain(|entry| entry.item.id != item.id);
            return true;
        }
        let orphan = self.searches.iter().position(|search| {
            search.under.is_some_and(|id| self.transaction(id).state != State::Active)
        });
        orphan.map(|position| self.finish(position, Answer::NotActive)).is_some()
    }

    fn is_undone(&self, id: Id) -> bool {
        self.transactions.iter().any(|t| {
            t.deeds.contains(&(Deed::Wrote, id))
                && (t.deeds.contains(&(Deed::Took, id)) || t.deeds.contains(&(Deed::Replaced, id)))
        })
    }

    fn wake_one(&mut self) -> bool {
        let Some(entry) =
            self.entries.iter_mut().find(|entry| entry.due.is_some_and(|due| due <= self.now))
        else {
            return false;
        };
        entry.due = None;
        let (item, is_new) = (entry.item, entry.attempts == 0);
        if is_new {
            let writer = self.doers(item.id, &[Deed::Wrote]).next();
            self.announce(item, writer);
        }
        true
    }

    /// Lets each availability listener compare what it can reach with what it could before.
    fn observe(&mut self) -> bool {
        let mut any_change = false;
        for position in 0..self.registrations.len() {
            let view = self
                .view(&self.registrations[position].patterns, self.registrations[position].under);
            let Registration { live, purpose, seen, heard, .. } = &mut self.registrations[position];
            for (id, is_takeable) in view.iter().filter(|_| *live) {
                match (seen.iter().find(|(other, _)| other == id), *purpose) {
                    (None, Purpose::Visibility | Purpose::Availability) => heard.push(*id),
                    (Some((_, false)), Purpose::Availability) if *is_takeable => {
                        heard.push(id + TAKEABLE)
                    }
                    _ => {}
                }
            }
            any_change |= std::mem::replace(seen, view) != *seen;
        }
        any_change
    }

    fn view(&self, patterns: &[Pattern], under: Option<Id>) -> Vec<(Id, bool)> {
        let ids = self.reachable(patterns, Goal::Read, under).map(|entry| entry.item.id);
        ids.map(|id| (id, self.locks_allow(Goal::Take, under, id))).collect()
    }

    fn reachable(
        &self,
        patterns: &[Pattern],
        goal: Goal,
        under: Option<Id>,
    ) -> impl Iterator<Item = &Stored> {
        let is_reachable = |entry: &&Stored| {
            patterns.iter().any(|pattern| pattern.fits(&entry.item))
                && (entry.due.is_none() || patterns[0].with_delayed)
                && self.locks_allow(goal, under, entry.item.id)
                && self.has_its_turn(entry, &patterns[0])
        };
        let mut all: Vec<_> = self.entries.iter().filter(is_reachable).collect();
        all.sort_by_key(|entry| groups::rank(&entry.item, &patterns[0]));
        all.into_iter()
    }

    fn take(&mut self, entry: Id, under: Option<Id>) {
        match under {
            Some(id) => self.transaction_mut(id).deeds.push((Deed::Took, entry)),
            None => self.remove(entry, Gone::Taken),
        }
    }

    fn entry_mut(&mut self, id: Id) -> Option<&mut Stored> {
        self.entries.iter_mut().find(|entry| entry.item.id == id)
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
        match parent {
            Some(parent) => self.transaction_mut(parent).deeds.extend(&deeds),
            None => deeds.iter().for_each(|deed| match *deed {
                (Deed::Took, entry) => self.remove(entry, Gone::Taken),
                (Deed::Replaced, entry) => self.remove(entry, Gone::Replaced),
                _ => {}
            }),
        }
        let written: Vec<_> = self
            .entries
            .iter()
            .filter(|entry| entry.due.is_none())
            .map(|entry| entry.item)
            .filter(|item| deeds.contains(&(Deed::Wrote, item.id)))
            .collect();
        written.into_iter().for_each(|item| self.announce(item, parent));
    }

    /// The earliest entry goes first: to all who only look at it, then to the oldest who would lock it.
    fn serve_one(&mut self) -> bool {
        let first_for = |entry: &Stored| {
            let able = self.searches.iter().enumerate().filter(|(_, s)| {
                s.sees(entry)
                    && self.locks_allow(s.goal, s.under, entry.item.id)
                    && self.has_its_turn(entry, &s.patterns[0])
            });
            able.min_by_key(|(_, search)| !search.only_looks()).map(|(position, _)| position)
        };
        let Some(mut position) = self.entries.iter().find_map(first_for) else { return false };
        // One with an order may want another entry, for which another may be first.
        let (search, entry) = loop {
            let search = self.searches[position];
            let wanted =
                self.reachable(&search.patterns, search.goal, search.under).next().unwrap();
            match first_for(wanted).unwrap() {
                first if first == position || search.only_looks() => {
                    break (search, wanted.item.id);
                }
                first => position = first,
            }
        };
        let could_end = |other: &Search| other.call < search.call && !self.must_wait(other);
        self.has_two_outcomes |=
            search.patterns[0].is_arranged() && self.searches.iter().any(could_end);
        self.finish(position, Answer::Entry(entry));
        self.give(&search, entry);
        true
    }

    fn give(&mut self, &Search { call, goal, under, patterns, .. }: &Search, entry: Id) {
        let is_in_turn = patterns[0].group.is_some();
        let delivery = Delivery { call, entry, under, is_job: false, is_in_turn, lapsed: None };
        match (goal, under) {
            (Goal::Take, _) => self.deliveries.push(delivery),
            (Goal::Work, Some(id)) => {
                self.deliveries.push(Delivery { is_job: true, ..delivery });
                self.transaction_mut(id).deeds.push((Deed::Attempted, entry));
                self.entry_mut(entry).unwrap().attempts += 1;
            }
            (Goal::Read, Some(id)) => self.transaction_mut(id).deeds.push((Deed::Read, entry)),
            (Goal::Exclusive, Some(id)) => {
                self.transaction_mut(id).deeds.push((Deed::ReadExclusively, entry))
            }
            (Goal::Update { .. }, Some(id)) => {
                self.transaction_mut(id).deeds.push((Deed::Replaced, entry));
                self.note_turn(entry, under.filter(|_| is_in_turn));
            }
            (Goal::Update { .. }, None) => self.remove(entry, Gone::Replaced),
            _ => {}
        }
        if let Goal::Update { new, .. } = goal {
            self.write(new.item, new.lease, new.delay, under);
        }
    }

    /// Those whose time is up go last.
    fn give_up_one(&mut self, by_deadline: bool) -> bool {
        let ends = |search: &Search| {
            Some(self.ending_of(search)?).filter(|_| by_deadline || !self.must_wait(search))
        };
        let Some((position, answer)) = self
            .searches
            .iter()
            .enumerate()
            .find_map(|(position, search)| Some((position, ends(search)?)))
        else {
            return false;
        };
        let search = self.searches[position];
        self.finish(position, answer.clone());
        self.end_search(&search, &answer);
        true
    }

    fn end_search(&mut self, search: &Search, answer: &Answer) {
        if let (Some(new), Answer::Fine) = (search.fallback(), answer) {
            self.write(new.item, new.lease, new.delay, search.under);
        }
    }

    /// The answer of a search that can have no entry, unless it goes on waiting.
    fn ending_of(&self, search: &Search) -> Option<Answer> {
        match self.must_wait(search) {
            true => (search.deadline <= self.now).then_some(Answer::Nothing),
            false if search.fallback().is_none() || self.has_a_double(search) => {
                Some(Answer::Nothing)
            }
            false => Some(Answer::Fine),
        }
    }

    fn must_wait(&self, search: &Search) -> bool {
        let waits_for_locks = !matches!(search.goal, Goal::Committed | Goal::Dirty);
        !search.if_exists
            || waits_for_locks
                && self
                    .matches_left(search)
                    .any(|entry| search.patterns[0].group.is_none() || self.is_locked(entry))
                && !self.has_a_double(search)
    }

    /// The matches that have not been taken, as far as the search is concerned.
    fn matches_left(&self, search: &Search) -> impl Iterator<Item = Id> {
        let is_gone = |entry| {
            let mut takers = self.doers(entry, &[Deed::Took, Deed::Replaced]);
            match search.goal {
                Goal::Unless { only_waiting: true, .. } => {
                    takers.next().is_some()
                        || self.deliveries.iter().any(|delivery| delivery.entry == entry)
                }
                _ => takers.any(|taker| self.encloses(Some(taker), search.under)),
            }
        };
        self.entries
            .iter()
            .filter(|entry| search.sees(entry))
            .map(|entry| entry.item.id)
            .filter(move |entry| !is_gone(*entry))
    }

    /// Whether it is a conditional write with a match that is committed or its own, and is not on its way out.
    fn has_a_double(&self, search: &Search) -> bool {
        let is_certain = |entry| {
            self.doers(entry, &[Deed::Wrote])
                .all(|writer| self.encloses(Some(writer), search.under))
                && !self
                    .deliveries
                    .iter()
                    .any(|delivery| delivery.entry == entry && delivery.under.is_none())
        };
        matches!(search.goal, Goal::Unless { .. }) && self.matches_left(search).any(is_certain)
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
    fn locks_allow(&self, goal: Goal, under: Option<Id>, entry: Id) -> bool {
        let delivery = self.deliveries.iter().find(|delivery| delivery.entry == entry);
        let any = |deeds| self.doers(entry, deeds).next().is_some();
        let only_ancestors =
            |deeds| self.doers(entry, deeds).all(|doer| self.encloses(Some(doer), under));
        let taken = delivery.is_some() || any(&[Deed::Took, Deed::Replaced]);
        let taken_for_good = delivery.is_some_and(|delivery| delivery.under.is_none());
        let is_offered = self.offers.iter().any(|(_, offered)| *offered == entry);
        match goal {
            Goal::Read | Goal::Exclusive | Goal::Take | Goal::Work | Goal::Update { .. }
                if is_offered =>
            {
                false
            }
            Goal::Unless { .. } => false,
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

    fn write(&mut self, item: Item, lease: u64, delay: u64, under: Option<Id>) {
        if lease > 0 {
            let (expires, due) =
                (self.now.saturating_add(lease), (delay > 0).then_some(self.now + delay));
            self.entries.push(Stored {
                item,
                expires,
                due,
                attempts: 0,
                place: self.written,
                is_cancelled: false,
            });
            self.written += 1;
            under
                .into_iter()
                .for_each(|id| self.transaction_mut(id).deeds.push((Deed::Wrote, item.id)));
            if due.is_none() {
                self.announce(item, under);
            }
        }
    }

    fn announce(&mut self, item: Item, within: Option<Id>) {
        self.tell(Purpose::Writes, item, item.id, within);
    }

    fn announce_removal(&mut self, item: Item, gone: Gone) {
        self.tell(Purpose::Removals, item, item.id + gone as Id, None);
    }

    fn tell(&mut self, purpose: Purpose, item: Item, event: Id, within: Option<Id>) {
        for position in 0..self.registrations.len() {
            let registration = &self.registrations[position];
            if registration.live
                && registration.purpose == purpose
                && registration.patterns.iter().any(|pattern| pattern.fits(&item))
                && self.encloses(within, registration.under)
            {
                self.registrations[position].heard.push(event);
            }
        }
    }

    fn abort(&mut self, id: Id) {
        if matches!(self.transaction(id).state, State::Active | State::Voting) {
            self.abort_descendants(id);
            let deeds = self.close(id, State::Aborted);
            self.entries.retain(|entry| !deeds.contains(&(Deed::Wrote, entry.item.id)));
            let revoked: Vec<_> =
                self.deliveries.extract_if(.., |delivery| delivery.under == Some(id)).collect();
            revoked
                .iter()
                .filter_map(|delivery| delivery.lapsed)
                .for_each(|(item, gone)| self.announce_removal(item, gone));
            let items: Vec<_> = self.entries.iter().map(|entry| entry.item).collect();
            for job in items.into_iter().filter(|item| deeds.contains(&(Deed::Attempted, item.id)))
            {
                self.fail(job);
            }
        }
    }

    fn fail(&mut self, job: Item) {
        let (now, entry) = (self.now, self.entry_mut(job.id).unwrap());
        if entry.attempts < MAX_ATTEMPTS {
            entry.due = Some(now + BACKOFF);
        } else {
            self.remove(job.id, Gone::Taken);
            self.write(Item { id: job.id + DEAD, ..job }, NEVER, 0, None);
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

    /// For a committed entry, which may be gone already.
    fn remove(&mut self, id: Id, gone: Gone) {
        if let Some(position) = self.entries.iter().position(|entry| entry.item.id == id) {
            let item = self.entries.remove(position).item;
            self.announce_removal(item, gone);
        }
    }

    fn transaction(&self, id: Id) -> &Transaction {
        self.transactions.iter().find(|t| t.id == id).unwrap()
    }

    fn transaction_mut(&mut self, id: Id) -> &mut Transaction {
        self.transactions.iter_mut().find(|t| t.id == id).unwrap()
    }
}
