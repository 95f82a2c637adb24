//! The model for an engine that lags: it is told each thing that the engine does, and says whether
//! that was right at that moment. What a transaction does still takes effect in one instant.

use std::collections::BTreeMap;

use super::*;

/// What a read has had a chance of while it waited.
#[derive(Default)]
struct Chances {
    available: Vec<Id>,
    /// The earliest place of an entry that another call has locked meanwhile.
    lost: Option<usize>,
}

#[derive(Default)]
pub struct Lagging {
    /// The calls that have no answer yet, and whose effect comes with it.
    pending: BTreeMap<Id, (Command, Option<Id>)>,
    chances: BTreeMap<Id, Chances>,
    places: BTreeMap<Id, usize>,
    /// Calls that an entry has been set aside for, and which. They have left their place in line for it.
    offered: BTreeMap<Id, Id>,
    /// Workers that may have left their place in line, on meeting a job that they had to put off.
    gave_way: Vec<Id>,
    /// An entry that expires or is taken before background work finds it due is never announced.
    pub lapsed: Vec<Id>,
}

impl Lagging {
    /// The engine is about to get this command.
    pub fn begin(&mut self, model: &mut Model, call: Id, mut command: Command, under: Option<Id>) {
        if let Command::Renew { of, lease: 0 } = command
            && model.open_transactions().contains(&of)
            && !model.has_expired(of)
        {
            command = Command::Abort(of);
        }
        let mut search = |patterns, goal, if_exists, timeout: u64| {
            model.searches.push(Search {
                call,
                under,
                patterns,
                goal,
                if_exists,
                deadline: model.now.saturating_add(timeout),
            });
        };
        match command {
            Command::Find { patterns, goal, if_exists, timeout } => {
                search(patterns, goal, if_exists, timeout)
            }
            Command::TakeMany { patterns, timeout, .. } => {
                search(patterns, Goal::Take, false, timeout)
            }
            Command::Remove(pattern) => search([pattern; 2], Goal::Take, false, 0),
            Command::Keep(other) | Command::Drop(other) => {
                self.pending.remove(&other);
                model.offers.retain(|(offered, _)| *offered != other);
                model.answer(call, command, under);
                return self.settle(model);
            }
            // It is too late, although the engine may not have come to that yet.
            Command::Commit(id) if model.has_expired(id) => {}
            Command::Commit(_) | Command::Abort(_) => drop(model.answer(call, command, under)),
            _ => {}
        }
        model.commits.clear();
        self.pending.insert(call, (command, under));
        self.settle(model);
    }

    pub fn is_pending(&self, call: Id) -> bool {
        self.pending.contains_key(&call)
    }

    /// Applies the rules that need no call.
    pub fn settle(&mut self, model: &mut Model) {
        let is_taken_early = |entry: &Stored| {
            let id = entry.item.id;
            entry.due.is_some()
                && (model.deliveries.iter().any(|take| take.entry == id)
                    || model.doers(id, &[Deed::Took, Deed::Replaced]).next().is_some())
        };
        let lapsed = model
            .entries
            .iter()
            .filter(|entry| entry.expires <= model.now || is_taken_early(entry));
        self.lapsed.extend(lapsed.map(|entry| entry.item.id));
        // Only the engine answers those whose transaction has ended.
        let searches = std::mem::take(&mut model.searches);
        while model.tidy() || model.wake_one() {}
        model.searches = searches;
        model.registrations.iter_mut().for_each(|r| r.live &= r.expires > model.now);
        model
            .offers
            .retain(|(_, offered)| model.entries.iter().any(|entry| entry.item.id == *offered));
        self.places.extend(model.entries.iter().map(|entry| (entry.item.id, entry.place)));
        for search in model
            .searches
            .iter()
            .filter(|search| search.only_looks() && !search.patterns[0].is_arranged())
        {
            self.chances.entry(search.call).or_default().available.extend(available(model, search));
        }
    }

    pub fn note_offer(&mut self, model: &mut Model, call: Id, entry: Id) {
        let search = search_of(model, call);
        assert_eq!(
            Some(entry),
            available(model, &search).next(),
            "call {call} was not offered its earliest match"
        );
        self.check_turn(model, call, entry);
        self.offered.insert(call, entry);
        model.offers.push((call, entry));
    }

    pub fn note_withdrawal(&mut self, model: &mut Model, call: Id) {
        model.offers.retain(|(offered, _)| *offered != call);
        self.settle(model);
    }

    pub fn note_put_off(&mut self, model: &mut Model, job: Id, due: u64) {
        let could_have_it = |search: &&Search| {
            matches!(search.goal, Goal::Work) && available(model, search).any(|its| its == job)
        };
        let workers: Vec<_> =
            model.searches.iter().filter(could_have_it).map(|search| search.call).collect();
        assert!(!workers.is_empty(), "no worker could have had {job}");
        self.gave_way.extend(workers);
        let entry = model.entry_mut(job).expect("it is available");
        assert!(entry.attempts > 0, "{job} is suspected without an attempt");
        entry.due = Some(due);
        self.settle(model);
    }

    pub fn note_commit(&mut self, model: &mut Model, id: Id) {
        assert!(model.transaction(id).state == State::Voting, "{id} committed unasked");
        assert!(
            model.deliveries.iter().all(|delivery| delivery.under != Some(id)),
            "{id} committed with a take unsettled"
        );
        model.commit(id);
        self.settle(model);
    }

    /// `is_justified` is asked only if no command has aborted it.
    pub fn note_abort(
        &mut self,
        model: &mut Model,
        id: Id,
        is_justified: impl FnOnce(&Model) -> bool,
    ) {
        assert!(
            model.transaction(id).state == State::Aborted || is_justified(model),
            "{id} aborted without cause"
        );
        model.abort(id);
        self.settle(model);
    }

    /// `is_whole` is false for a page that says that more may follow.
    pub fn check_answer(&mut self, model: &mut Model, call: Id, answer: &Answer, is_whole: bool) {
        let (command, under) = self.pending.remove(&call).expect("the call was answered twice");
        let expected = match command {
            _ if under.is_some_and(|id| model.transaction(id).state != State::Active) => {
                Answer::NotActive
            }
            Command::Renew { of, .. } if model.has_expired(of) => Answer::UnknownLease,
            // Like any lookup, a page may still be served until the engine ends its transaction.
            Command::Page { set, .. }
                if model.has_expired(set) && *answer == Answer::UnknownLease =>
            {
                Answer::UnknownLease
            }
            Command::Find { .. } => self.found(model, call, answer),
            Command::TakeMany { .. } | Command::Remove(_) | Command::Page { .. } => {
                self.batch(model, (call, command, under), answer, is_whole)
            }
            Command::Commit(id) | Command::Abort(id) => {
                match (model.transaction(id).state, command) {
                    (State::Committed, Command::Commit(_))
                    | (State::Aborted, Command::Abort(_)) => Answer::Fine,
                    (State::Committed, _) => Answer::CannotAbort,
                    (State::Aborted, _) => Answer::CannotCommit,
                    _ => panic!("call {call} was answered before its transaction ended"),
                }
            }
            _ => model.answer(call, command, under).expect("it does not wait"),
        };
        assert_eq!(*answer, expected, "the engine's answer to call {call}, then the model's");
        if let (Command::Begin { lease: 0 }, Answer::Fine) = (command, answer) {
            model.abort(call);
        }
        self.forget(model, call);
    }

    pub fn forget(&mut self, model: &mut Model, call: Id) {
        self.pending.remove(&call);
        model.searches.retain(|search| search.call != call);
        self.settle(model);
    }

    fn found(&mut self, model: &mut Model, call: Id, answer: &Answer) -> Answer {
        let search = search_of(model, call);
        let (earliest, chances) =
            (available(model, &search).next(), self.chances.remove(&call).unwrap_or_default());
        let bound = earliest.map(|entry| self.places[&entry]).into_iter().chain(chances.lost).min();
        match *answer {
            Answer::Entry(entry)
                if chances.available.contains(&entry)
                    && bound.is_none_or(|bound| self.places[&entry] <= bound) =>
            {
                return answer.clone();
            }
            Answer::Entry(entry)
                if self.offered.get(&call) == Some(&entry)
                    && available(model, &search).any(|its| its == entry) => {}
            Answer::Entry(entry)
                if earliest == Some(entry)
                    && search.only_looks()
                    && search.patterns[0].is_arranged() => {}
            Answer::Entry(entry) if earliest == Some(entry) && !search.only_looks() => {
                self.check_turn(model, call, entry)
            }
            _ if bound.is_none()
                && let Some(ending) = model.ending_of(&search) =>
            {
                model.end_search(&search, &ending);
                return ending;
            }
            _ => panic!(
                "call {call} got {answer:?}; its earliest match is {earliest:?}, and it lost the place {:?}",
                chances.lost
            ),
        }
        let Answer::Entry(entry) = *answer else { unreachable!("it has got one") };
        model.give(&search, entry);
        answer.clone()
    }

    /// A batch may stop early, but never before its first entry.
    fn batch(
        &mut self,
        model: &mut Model,
        (call, command, under): (Id, Command, Option<Id>),
        answer: &Answer,
        is_whole: bool,
    ) -> Answer {
        let len = match answer {
            Answer::Entries(entries) => entries.len(),
            Answer::Count(count) => *count,
            _ => 0,
        };
        let (max, patterns, goal) = match command {
            Command::Page { set, max, goal } => {
                match model.registrations.iter().find(|r| r.id == set && r.live) {
                    Some(set) => (max, set.patterns, goal),
                    None => return Answer::UnknownLease,
                }
            }
            Command::TakeMany { patterns, max, .. } => (max, patterns, Goal::Take),
            _ => (usize::MAX, search_of(model, call).patterns, Goal::Take),
        };
        let max = if is_whole { max } else { len.clamp(1, max) };
        let entries: Vec<_> =
            model.reachable(&patterns, goal, under).take(max).map(|entry| entry.item.id).collect();
        let locked = entries
            .iter()
            .take(len)
            .filter(|_| matches!((goal, under), (Goal::Take, _) | (Goal::Read, Some(_))));
        locked.for_each(|entry| self.check_turn(model, call, *entry));
        match command {
            Command::Page { set, .. } => {
                model.answer(call, Command::Page { set, max, goal }, under)
            }
            Command::TakeMany { timeout, .. } => {
                assert!(
                    len > 0 || model.ending_of(&search_of(model, call)).is_some(),
                    "call {call} gave up early"
                );
                model.answer(call, Command::TakeMany { patterns, max, timeout }, under)
            }
            _ => {
                entries.iter().for_each(|entry| model.take(*entry, under));
                Some(Answer::Count(entries.len()))
            }
        }
        .expect("it does not wait")
    }

    /// No older call that would lock the entry could have had it, and no read may now miss it.
    fn check_turn(&mut self, model: &Model, call: Id, entry: Id) {
        if self.offered.get(&call) == Some(&entry) {
            return;
        }
        let is_able =
            |other: &&Search| other.call != call && available(model, other).any(|its| its == entry);
        // A call that ignores a group need not wait until it is known whose turn it is.
        let grouping =
            |search: &Search| search.patterns[0].group.map(|field| (search.patterns[0].of, field));
        let own = model.searches.iter().find(|search| search.call == call).and_then(grouping);
        let counts = |other: &&Search| match other.only_looks() {
            true => !other.patterns[0].is_arranged(),
            false => grouping(other).is_none() || grouping(other) == own,
        };
        for other in model.searches.iter().filter(counts).filter(is_able) {
            if other.only_looks() {
                let lost = &mut self.chances.entry(other.call).or_default().lost;
                *lost = lost.iter().copied().chain([self.places[&entry]]).min();
            } else {
                assert!(
                    other.call > call
                        || self.offered.contains_key(&other.call)
                        || self.gave_way.contains(&other.call),
                    "call {call} got {entry} before the older {}",
                    other.call
                );
            }
        }
    }

    /// With no background work left, nothing may wait that has no reason to.
    pub fn check_rest(&mut self, model: &mut Model) {
        for (call, (command, under)) in &self.pending {
            let has_reason = match command {
                _ if under.is_some_and(|id| model.transaction(id).state != State::Active) => false,
                _ if model.offers.iter().any(|(offered, _)| offered == call) => true,
                Command::Find { .. } | Command::TakeMany { .. } => {
                    let (search, has_lost) = (
                        search_of(model, *call),
                        self.chances.get(call).is_some_and(|chances| chances.lost.is_some()),
                    );
                    available(model, &search).next().is_none()
                        && model.ending_of(&search).is_none()
                        && !has_lost
                }
                Command::Commit(id) => {
                    model.deliveries.iter().any(|delivery| delivery.under == Some(*id))
                }
                Command::Renew { of, .. } => model
                    .deliveries
                    .iter()
                    .any(|delivery| delivery.entry == *of && delivery.under.is_none()),
                _ => false,
            };
            assert!(has_reason, "call {call} still waits");
        }
        assert_eq!(
            model.open_transactions().into_iter().find(|id| model.has_expired(*id)),
            None,
            "it has outlived its lease"
        );
        self.offered.retain(|call, _| model.offers.iter().any(|(offered, _)| offered == call));
        model.observe();
    }
}

fn search_of(model: &Model, call: Id) -> Search {
    *model.searches.iter().find(|search| search.call == call).expect("the call searches")
}

fn available(model: &Model, search: &Search) -> impl Iterator<Item = Id> {
    let is_open = search.under.is_none_or(|id| model.transaction(id).state == State::Active);
    model
        .reachable(&search.patterns, search.goal, search.under)
        .filter(move |_| is_open)
        .map(|entry| entry.item.id)
}

impl Model {
    /// Whether this is a transaction whose lease has run out, or whose ancestor's has. One that is
    /// committing needs no lease.
    pub fn has_expired(&self, id: Id) -> bool {
        let own = self.transactions.iter().find(|t| t.id == id);
        own.is_some_and(|t| {
            t.expires <= self.now && t.state != State::Voting
                || t.parent.is_some_and(|parent| self.has_expired(parent))
        }) || self
            .registrations
            .iter()
            .any(|r| r.id == id && r.under.is_some_and(|under| self.has_expired(under)))
    }

    pub fn is_committing(&self, id: Id) -> bool {
        self.transaction(id).state == State::Voting
    }

    /// When the next entry expires or falls due.
    pub fn next_entry_deadline(&self) -> u64 {
        self.entries
            .iter()
            .map(|entry| entry.expires.min(entry.due.unwrap_or(NEVER)))
            .min()
            .unwrap_or(NEVER)
    }

    /// Whether a transaction waits for itself, through calls no younger than `youngest`.
    pub fn is_deadlocked(&self, id: Id, youngest: Id) -> bool {
        let (mut reached, mut frontier) = (Vec::new(), vec![id]);
        while let Some(blocked) = frontier.pop() {
            let waited_for = self
                .searches
                .iter()
                .filter(|search| search.call <= youngest)
                .flat_map(|search| self.in_the_way(search, blocked));
            frontier.extend(waited_for.filter(|branch| {
                !reached.contains(branch) && {
                    reached.push(*branch);
                    true
                }
            }));
        }
        reached.contains(&id)
    }

    /// The branches that `blocked` cannot end before, because of this call of its own or a descendant's.
    fn in_the_way(&self, search: &Search, blocked: Id) -> Vec<Id> {
        let deeds: &[_] = match search.goal {
            Goal::Unless { .. } => &[Deed::Wrote],
            Goal::Read => &[Deed::Wrote, Deed::Took, Deed::Replaced, Deed::ReadExclusively],
            _ => &[Deed::Wrote, Deed::Took, Deed::Replaced, Deed::ReadExclusively, Deed::Read],
        };
        let is_waiting =
            !search.only_looks() && self.offers.iter().all(|(call, _)| *call != search.call);
        let Some(waiter) =
            search.under.filter(|id| is_waiting && self.encloses(Some(blocked), Some(*id)))
        else {
            return Vec::new();
        };
        let counts = |entry: Id| match search.goal {
            Goal::Unless { only_waiting: true, .. } => {
                self.matches_left(search).any(|left| left == entry)
            }
            _ => true,
        };
        let matches =
            self.entries.iter().filter(|entry| search.sees(entry) && counts(entry.item.id));
        let takers = |entry| {
            self.deliveries
                .iter()
                .filter(move |delivery| {
                    delivery.entry == entry && !matches!(search.goal, Goal::Unless { .. })
                })
                .filter_map(|delivery| delivery.under)
        };
        let holders =
            matches.flat_map(|entry| self.doers(entry.item.id, deeds).chain(takers(entry.item.id)));
        let branch = |holder| {
            let ancestors = std::iter::successors(Some(holder), |id| self.transaction(*id).parent);
            ancestors.take_while(|id| !self.encloses(Some(*id), Some(waiter))).last()
        };
        holders
            .filter_map(branch)
            .filter(|branch| blocked == waiter || !self.encloses(Some(blocked), Some(*branch)))
            .collect()
    }
}
