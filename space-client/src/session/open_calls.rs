//! The open calls by id. Most return soon, and so have a place in a ring that needs no hashing.

use hashbrown::HashMap;
use space_core::ids::RequestId;

const LEAST_PLACES: usize = 4;
const MOST_PLACES: usize = 2048;

#[derive(Debug)]
pub(super) struct OpenCalls<T> {
    /// Its length is a power of two.
    ring: Vec<Option<(RequestId, T)>>,
    /// Those whose place a later call has needed.
    lingering: HashMap<RequestId, T>,
    len: usize,
}

impl<T> Default for OpenCalls<T> {
    fn default() -> Self {
        Self { ring: empty_ring(LEAST_PLACES), lingering: HashMap::new(), len: 0 }
    }
}

fn empty_ring<T>(places: usize) -> Vec<Option<T>> {
    (0..places).map(|_| None).collect()
}

impl<T> OpenCalls<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    fn place_of(&self, id: RequestId) -> usize {
        id.0 as usize & (self.ring.len() - 1)
    }

    /// The id must be new. The call is made where it will stay, since it is large.
    #[inline]
    pub fn insert_with(&mut self, id: RequestId, call: impl FnOnce() -> T) {
        if self.ring[self.place_of(id)].is_some() {
            self.make_way_for(id);
        }
        let place = self.place_of(id);
        self.ring[place].get_or_insert_with(|| (id, call()));
        self.len += 1;
    }

    #[cold]
    fn make_way_for(&mut self, id: RequestId) {
        let places = self.ring.len();
        if places < MOST_PLACES && self.len - self.lingering.len() > places / 2 {
            for (id, call) in
                std::mem::replace(&mut self.ring, empty_ring(2 * places)).into_iter().flatten()
            {
                let place = self.place_of(id);
                self.ring[place] = Some((id, call));
            }
        }
        let place = self.place_of(id);
        self.lingering.extend(self.ring[place].take());
    }

    #[inline]
    pub fn get(&self, id: RequestId) -> Option<&T> {
        match &self.ring[self.place_of(id)] {
            Some((its_id, call)) if *its_id == id => Some(call),
            _ => self.lingering.get(&id),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, id: RequestId) -> Option<&mut T> {
        let place = self.place_of(id);
        match &mut self.ring[place] {
            Some((its_id, call)) if *its_id == id => Some(call),
            _ => self.lingering.get_mut(&id),
        }
    }

    #[inline]
    pub fn remove(&mut self, id: RequestId) -> Option<T> {
        let place = self.place_of(id);
        if let Some((_, call)) = self.ring[place].take_if(|(its_id, _)| *its_id == id) {
            self.len -= 1;
            return Some(call);
        }
        self.lingering.remove(&id).inspect(|_| self.len -= 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RequestId, &T)> {
        let lingering = self.lingering.iter().map(|(id, call)| (*id, call));
        self.ring.iter().flatten().map(|(id, call)| (*id, call)).chain(lingering)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_however_long_calls_stay_open() {
        let (mut calls, mut plain) = (OpenCalls::default(), BTreeMap::new());
        for number in 0..20_000_u64 {
            calls.insert_with(RequestId(number), || number);
            plain.insert(RequestId(number), number);
            // Every seventh stays, and the others stay for ever longer. Some are removed twice.
            for old in [number * 3 / 4, number.saturating_sub(3) / 5 * 5]
                .into_iter()
                .filter(|old| old % 7 != 0)
                .map(RequestId)
            {
                assert_eq!(calls.get_mut(old), plain.get_mut(&old));
                assert_eq!(calls.remove(old), plain.remove(&old));
                assert_eq!((calls.get(old), calls.len()), (None, plain.len()));
            }
        }
        assert_eq!(BTreeMap::from_iter(calls.iter().map(|(id, call)| (id, *call))), plain);
    }
}
