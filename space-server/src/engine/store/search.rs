//! Chooses the index that answers a template, and gathers batches.

use std::cmp::Reverse;
use std::ops::Range;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;
use space_core::condition::EncodedTemplate;
use space_core::ids::Serial;
use space_core::wire::Failure;

use super::entries::Store;
use super::index::{IndexKey, Route};
use super::matches::{Matches, Seeker, Stuck};
use super::need::{Timing, Want};
use super::record::Slot;
use super::shelves::Shelf;
use crate::engine::cost::{Budget, spend};

/// Of a template's ranges, this many get an index each, so that the narrowest can be chosen.
const RANGES: usize = 3;
/// Passing over this many entries costs about as much as keeping one more index up.
const FEW: usize = 16;
/// For how many templates it is remembered how much work they have wasted.
const WASTEFUL: usize = 64;

/// The answer needs background work first. The call must ask again in each round of retries.
#[derive(Clone, Copy, Debug)]
pub struct NotReady;

/// The earliest matches of several templates.
pub struct BatchSearch {
    want: Want,
    pub max: usize,
    is_page: bool,
    /// Where to look. Its end moves forward to the first entry that is left out.
    pub serials: Range<Serial>,
    /// Earliest first, unless the templates ask for another order.
    pub found: Vec<(Serial, Slot)>,
}

impl BatchSearch {
    pub fn new(want: Want, serials: Range<Serial>, max: usize) -> Self {
        Self { want, max, is_page: false, serials, found: Vec::new() }
    }

    /// A page may end early, where the rest is not known yet.
    pub fn into_page(self) -> Self {
        Self { is_page: true, ..self }
    }

    /// Merges in more matches, and drops what is too late or too much. Gives the new end.
    fn merge(&mut self, run: &mut Vec<(Serial, Slot)>) -> Serial {
        self.found.append(run);
        spend(self.found.len() / 4);
        self.found.sort();
        self.found.dedup();
        let first_left_out = self.found.get(self.max).map_or(Serial::MAX, |(serial, _)| *serial);
        self.end_at(first_left_out)
    }

    fn end_at(&mut self, end: Serial) -> Serial {
        self.serials.end = self.serials.end.min(end);
        self.found.truncate(self.found.partition_point(|(serial, _)| *serial < self.serials.end));
        self.serials.end
    }
}

impl Store {
    /// Refuses templates that need more indexes than the limits allow.
    pub fn check_room_for_indexes(&self, templates: &[EncodedTemplate]) -> Result<(), Failure> {
        let (max_per_scope, max) = (self.indexes.max_per_scope, self.indexes.max);
        if (RANGES + 1) * templates.len() <= max_per_scope.min(max) {
            return Ok(());
        }
        let mut needed: HashMap<_, HashSet<_>> = HashMap::new();
        for template in templates {
            spend(4);
            let indexes = self.routes(template).map(|route| {
                (route.names().collect::<Vec<_>>(), route.interval().is_some(), route.scale())
            });
            needed.entry(&template.selector.scope).or_default().extend(indexes);
        }
        if needed.values().any(|in_scope| in_scope.len() > max_per_scope) {
            return Err(Failure::limit("indexes_per_type", max_per_scope));
        }
        if needed.values().map(HashSet::len).sum::<usize>() > max {
            return Err(Failure::limit("indexes", max));
        }
        Ok(())
    }

    pub fn gather(
        &mut self,
        templates: &[EncodedTemplate],
        seeker: Seeker<'_>,
        batch: &mut BatchSearch,
    ) -> Result<(), NotReady> {
        let (shelves, pace) = (seeker.shelves(batch.want), self.pace());
        let filter = self.indexes.find_filter(templates);
        let gather = |matches: &mut Matches<'_>, batch: &mut BatchSearch| {
            let Range { start, end } = batch.serials;
            // In the order of values, each page would have to step over all before it.
            if start > Serial::MIN && matches.is_ranged() && matches.filed(&shelves) > pace.step {
                return Err(Stuck::Vague);
            }
            matches.runs(&shelves, (start, end), batch.max + 1, |run| batch.merge(run))?;
            Ok(matches.horizon(start, batch.serials.end))
        };
        let conclude = |horizon: Serial, batch: &mut BatchSearch| {
            let (was_cut, max) = (horizon < batch.serials.end, batch.max);
            let known = batch.found.partition_point(|(serial, _)| *serial < horizon);
            if was_cut && known < if batch.is_page { 1 } else { max } {
                return Err(Stuck::Behind);
            }
            batch.end_at(horizon);
            Ok(())
        };
        if filter.is_none() {
            let (budget, mut horizon) = (Budget::new(pace.call), Serial::MAX);
            let gathered = templates.iter().try_for_each(|template| {
                if budget.is_spent() {
                    return Err(Stuck::Vague);
                }
                self.ask_index(template, seeker, |matches| gather(matches, batch))
                    .map(|its| horizon = horizon.min(its))
            });
            match gathered.and_then(|()| conclude(horizon, batch)) {
                Err(Stuck::Vague) => {}
                answer => return answer.map_err(|_| NotReady),
            }
        }
        self.ask_filter(templates, seeker, |matches| conclude(gather(matches, batch)?, batch))
    }

    /// Puts a question to whichever index can answer it best.
    #[inline]
    pub fn ask<T>(
        &mut self,
        template: &EncodedTemplate,
        seeker: Seeker<'_>,
        mut question: impl FnMut(&mut Matches<'_>) -> Result<T, Stuck>,
    ) -> Result<T, NotReady> {
        let templates = std::slice::from_ref(template);
        if self.indexes.find_filter(templates).is_none() {
            match self.ask_index(template, seeker, &mut question) {
                Err(Stuck::Vague) => {}
                answer => return answer.map_err(|_| NotReady),
            }
        }
        self.ask_filter(templates, seeker, question)
    }

    /// Puts a question about each template in turn, or about all at once. It may be asked about an entry twice.
    #[inline]
    pub fn ask_each(
        &mut self,
        templates: &[EncodedTemplate],
        seeker: Seeker<'_>,
        mut question: impl FnMut(&mut Matches<'_>) -> Result<(), Stuck>,
    ) -> Result<(), NotReady> {
        if self.indexes.find_filter(templates).is_none() {
            let (budget, mut answer) = (Budget::new(self.pace().call), Ok(()));
            for (position, template) in templates.iter().enumerate() {
                let is_too_long = position > 0 && budget.is_spent();
                match if is_too_long {
                    Err(Stuck::Vague)
                } else {
                    self.ask_index(template, seeker, &mut question)
                } {
                    Err(Stuck::Vague) => return self.ask_filter(templates, seeker, question),
                    // The others' indexes must be begun and kept meanwhile.
                    Err(Stuck::Behind) => answer = Err(NotReady),
                    Ok(()) => {}
                }
            }
            return answer;
        }
        self.ask_filter(templates, seeker, question)
    }

    /// For a report, which must not make an index.
    pub fn known_matches<'a>(
        &'a self,
        template: &'a EncodedTemplate,
        seeker: Seeker<'a>,
    ) -> Option<Matches<'a>> {
        let filter = self.indexes.find_filter(std::slice::from_ref(template));
        let indexed =
            || self.routes(template).find_map(|route| Some((self.indexes.find(route)?, route)));
        let narrowed = || Some((self.find_narrow(template, seeker)?, Route::exact(template)));
        let (key, route) =
            filter.map(|key| (key, Route::exact(template))).or_else(indexed).or_else(narrowed)?;
        Some(self.matches(key, route, seeker))
    }

    #[inline]
    fn ask_index<T>(
        &mut self,
        template: &EncodedTemplate,
        seeker: Seeker<'_>,
        question: impl FnOnce(&mut Matches<'_>) -> Result<T, Stuck>,
    ) -> Result<T, Stuck> {
        spend(4 + template.conditions.len());
        let (key, route) = self.choose(template, seeker).ok_or(Stuck::Vague)?;
        let mut matches = self.matches(key, route, seeker);
        let (answer, wasted) = (question(&mut matches), matches.mismatched);
        if wasted > FEW && answer.is_ok() {
            self.note_waste(template, wasted, self.indexes.get(key).entries);
        }
        // A filter is filled many times as fast as a tree.
        let is_slow_to_come = || route.interval().is_some() && !self.indexes.get(key).is_complete();
        answer.map_err(|stuck| if is_slow_to_come() { Stuck::Vague } else { stuck })
    }

    fn ask_filter<T>(
        &mut self,
        templates: &[EncodedTemplate],
        seeker: Seeker<'_>,
        question: impl FnOnce(&mut Matches<'_>) -> Result<T, Stuck>,
    ) -> Result<T, NotReady> {
        spend(4 + templates.len());
        let (entries, known) = (self.len(), self.indexes.find_filter(templates));
        let key = known
            .or_else(|| self.indexes.create_filter(templates, entries, &mut self.catalog))
            .ok_or(NotReady)?;
        self.indexes.note_use(key, seeker.now);
        self.indexes.refresh_filter(key, &self.catalog, &self.records);
        question(&mut self.matches(key, Route::exact(&templates[0]), seeker)).map_err(|_| {
            self.indexes.await_filter(key, entries);
            NotReady
        })
    }

    /// Gives a template a filter once it has wasted as much work as filling one takes. Otherwise
    /// draining its matches would pass over the same entries again and again.
    fn note_waste(&mut self, template: &EncodedTemplate, wasted: usize, entries: usize) {
        let known = self.wasteful.iter().position(|(other, _)| other == template);
        let before = known
            .and_then(|position| self.wasteful.remove(position))
            .map_or(0, |(_, wasted)| wasted);
        if before + wasted <= entries {
            self.wasteful.truncate(WASTEFUL - 1);
            self.wasteful.push_front((template.clone(), before + wasted));
        } else {
            self.indexes.create_filter(std::slice::from_ref(template), entries, &mut self.catalog);
        }
    }

    /// One for each range that gets an index, or else the exact one.
    #[inline]
    fn routes<'a>(
        &self,
        template: &'a EncodedTemplate,
    ) -> impl Iterator<Item = Route<'a>> + use<'a> {
        let mut ranged = Route::ranged(template)
            .take(RANGES.min(self.indexes.max_per_scope).min(self.indexes.max));
        std::iter::once(ranged.next().unwrap_or(Route::exact(template))).chain(ranged)
    }

    /// `None` if it has no index, and there is no room for one.
    #[inline]
    fn choose<'a>(
        &mut self,
        template: &'a EncodedTemplate,
        seeker: Seeker<'_>,
    ) -> Option<(IndexKey, Route<'a>)> {
        if template.conditions.iter().all(|condition| condition.test.value().is_some()) {
            return self.index_for(Route::exact(template), seeker);
        }
        let mut routes = self.routes(template).peekable();
        let first = routes.next()?;
        if routes.peek().is_none() {
            return self.index_for(first, seeker);
        }
        let mut routes: SmallVec<[_; RANGES]> = [first].into_iter().chain(routes).collect();
        routes.sort_by_key(|route| {
            Reverse(self.indexes.find(*route).map(|key| self.indexes.get(key).is_complete()))
        });
        // Another range gets an index only once those before it have proved wide.
        let (mut narrowest, mut least) = (None, usize::MAX);
        for route in routes {
            let Some((key, used)) = self.index_for(route, seeker) else { continue };
            if !self.indexes.get(key).is_complete() {
                return narrowest.or(Some((key, used)));
            }
            let size = self.matches(key, used, seeker).filed(&[Shelf::free(Timing::Due)]);
            if size < least {
                (narrowest, least) = (Some((key, used)), size);
            }
            if size <= FEW {
                break;
            }
        }
        narrowest
    }

    #[inline]
    fn index_for<'a>(
        &mut self,
        route: Route<'a>,
        seeker: Seeker<'_>,
    ) -> Option<(IndexKey, Route<'a>)> {
        let found = self.indexes.find_again(route).map(|key| (key, route));
        found
            .or_else(|| self.new_index_for(route, seeker))
            .inspect(|(key, _)| self.indexes.note_use(*key, seeker.now))
    }

    fn new_index_for<'a>(
        &mut self,
        route: Route<'a>,
        seeker: Seeker<'_>,
    ) -> Option<(IndexKey, Route<'a>)> {
        let template = route.template;
        if self.len() > self.pace().slice
            && let Some(key) = self.find_narrow(template, seeker)
        {
            return Some((key, Route::exact(template)));
        }
        let entries = self
            .catalog
            .in_scope(&template.selector.scope)
            .map(|shape| self.catalog[shape].members.len())
            .sum();
        Some((
            self.indexes.create(route, entries, &mut self.catalog, &self.records, seeker.now)?,
            route,
        ))
    }

    /// A large index on only some of the template's fields that leaves few entries to be tested, as one on an id does.
    fn find_narrow(&self, template: &EncodedTemplate, seeker: Seeker<'_>) -> Option<IndexKey> {
        self.indexes.in_scope(template).find(|key| {
            let (filled, matches) =
                (self.indexes.get(*key), self.matches(*key, Route::exact(template), seeker));
            let filed = || matches.filed(&Shelf::PRIMARY);
            spend(1);
            filled.is_complete()
                && filled.entries > self.pace().slice
                && filled.index.narrows(template)
                && filed() <= FEW.min(self.pace().slice)
        })
    }

    #[inline]
    fn matches<'a>(&'a self, key: IndexKey, route: Route<'a>, seeker: Seeker<'a>) -> Matches<'a> {
        Matches::new(self, self.indexes.get(key), route, seeker)
    }
}
