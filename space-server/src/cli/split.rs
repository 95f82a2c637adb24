//! Deals the entries of stopped servers out to new partitions. It holds one portion of one folder in memory at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use space_core::RawEntry;
use space_core::ids::{LeaseId, Serial};
use space_core::routing::{PartitionIndex, PartitionMap, Rule, placed_as};
use space_core::shape::{DEAD_LETTER, Name};

use super::output::{joined, note, progress};
use super::stop::Outcome;
use crate::engine::Time;
use crate::engine::clients::Layout;
use crate::engine::persistence::{Effect, Stored, StoredEntry};
use crate::engine::store::Marks;
use crate::error::ServerError;
use crate::journal::files::{
    Batches, ClusterCopy, Cut, Folder, NewFolder, Outline, RealFolder, Secrets, mark_moved,
    visit_portions,
};
use crate::runtime::wall_time;

struct Source {
    folder: RealFolder,
    /// Otherwise it is a backup, which may be used again.
    has_run: bool,
    place: Option<Layout>,
    bytes: u64,
    cut: Cut,
    /// What every new partition gets of it.
    common: Vec<Effect>,
}

/// The old folders, which have been checked and stay locked.
pub struct Sources {
    /// Home's comes first.
    all: Vec<Source>,
    rules: BTreeMap<Name, Rule>,
    pub secrets: Secrets,
    /// That of their map.
    pub generation: u64,
    pub first_free_serial: Serial,
    pub time: Time,
    /// Fences must go on rising.
    pub earliest_epoch: Time,
}

/// The folder itself, unless it holds one for each partition, as a backup does.
fn folders_in(path: &Path) -> Vec<PathBuf> {
    let numbered = (1_u32..).map(|number| path.join(number.to_string()));
    let within: Vec<_> = numbered.take_while(|folder| folder.is_dir()).collect();
    if within.is_empty() { vec![path.to_owned()] } else { within }
}

/// The new partitions' time is the wall clock's.
fn time_and_types(stored: &Stored) -> impl Iterator<Item = Effect> {
    let offset = stored.clock_offset.unwrap_or_default();
    stored.time_and_type_effects().filter_map(move |effect| match effect {
        Effect::Reached(time, serial) => Some(Effect::Reached(offset.to_wall(time), serial)),
        Effect::Seen(..) => Some(effect),
        _ => None,
    })
}

/// A type without a rule gets one.
fn place_of(entry: &RawEntry, map: &PartitionMap, rules: &mut BTreeMap<Name, Rule>) -> usize {
    let placed = placed_as(entry);
    if !rules.contains_key(placed.type_name()) && placed.type_name() != DEAD_LETTER {
        rules.insert(placed.type_name().into(), Rule::Unrouted);
    }
    rules.get(placed.type_name()).map_or(0, |rule| map.place_of(&placed, rule).0.into())
}

impl Sources {
    /// Refuses them unless they are one whole space. `addresses` are those of the new servers.
    pub fn survey(
        paths: &[PathBuf],
        routes: Vec<(Name, Rule)>,
        addresses: &[String],
    ) -> Outcome<Self> {
        let now = wall_time();
        let mut sources = Self {
            all: Vec::new(),
            rules: BTreeMap::new(),
            secrets: Secrets::generate()?,
            generation: 0,
            first_free_serial: Serial::MIN,
            time: now,
            earliest_epoch: now,
        };
        let (paths, mut fields): (Vec<_>, _) = (
            paths.iter().flat_map(|path| folders_in(path)).collect(),
            BTreeMap::<_, BTreeSet<_>>::new(),
        );
        let bar = progress("checking", Some(paths.len() as u64));
        for path in &paths {
            let folder = RealFolder::for_reading(path)?;
            ClusterCopy::read(&folder)?
                .map(|copy| copy.check_heir(&folder, addresses))
                .transpose()?;
            let outline = Outline::read(&folder)?;
            for shape in outline.stored.shapes.keys() {
                let matched = shape.fields.iter().filter(|field| !field.payload);
                fields
                    .entry(shape.name.clone())
                    .or_default()
                    .extend(matched.map(|field| field.name.clone()));
            }
            sources.add(folder, outline)?;
            bar.inc(1);
        }
        sources.check_is_whole()?;
        let mut routed = BTreeSet::new();
        for (type_name, rule) in routes {
            if !routed.insert(type_name.clone()) {
                return Err(format!("--route is given twice for `{type_name}`").into());
            }
            if let (Rule::By(field), Some(known)) = (&rule, fields.get(&type_name))
                && !known.contains(field)
            {
                return Err(format!(
                    "`{type_name}` has no field `{field}` that a template can match; it has {}",
                    joined(known)
                )
                .into());
            } else if !paths.is_empty() && !fields.contains_key(&type_name) {
                note(format_args!("note: the space has not seen a type `{type_name}` so far"));
            }
            sources.rules.insert(type_name, rule);
        }
        Ok(sources)
    }

    fn add(&mut self, folder: RealFolder, outline: Outline) -> Outcome {
        let cut = Cut::of(&outline);
        let Outline { mut secrets, stored, bytes, first_free_serial, .. } = outline;
        if !stored.pending.is_empty() {
            let cause = "it has a transaction in doubt; run all servers until `space stats` shows none, and then stop them or make a new backup";
            return Err(ServerError::file(folder.path(), cause).into());
        }
        let place = stored.placement.layout.clone();
        let mut common: Vec<_> = time_and_types(&stored).collect();
        if place.as_ref().is_none_or(|place| place.own == PartitionIndex::HOME) {
            common.extend(Effect::of_tokens(&stored.named_tokens));
            secrets.tokens =
                stored.keyring.as_ref().map_or(secrets.tokens, |keyring| keyring.current.clone());
            self.secrets = secrets;
        }
        self.generation = place.as_ref().map_or(0, |place| place.map.generation());
        self.first_free_serial = self.first_free_serial.max(first_free_serial);
        let last_epoch = stored.run.map_or(stored.time, |run| Time(run.epoch.0).max(stored.time));
        self.earliest_epoch = self.earliest_epoch.max(last_epoch);
        self.rules.extend(stored.placement.rules);
        self.all.push(Source { folder, has_run: stored.run.is_some(), place, bytes, cut, common });
        self.all.sort_by_key(|source| source.place.as_ref().map(|place| place.own));
        Ok(())
    }

    fn check_is_whole(&self) -> Outcome {
        let Some(first) = self.all.first() else { return Ok(()) };
        let is_stranger = |other: &&Source| {
            let agrees =
                other.place.as_ref().zip(first.place.as_ref()).is_some_and(|(its, own)| {
                    its.map.agrees_with(&own.map) && its.token == own.token
                });
            !agrees || other.has_run != first.has_run
        };
        if let Some(other) = self.all[1..].iter().find(is_stranger) {
            return Err(format!(
                "{} and {} are not partitions of one space, or not of the same backup",
                first.folder.path().display(),
                other.folder.path().display()
            )
            .into());
        }
        let Some(Layout { map, .. }) = &first.place else { return Ok(()) };
        let times_given = |index| {
            self.all
                .iter()
                .filter(|source| source.place.as_ref().is_some_and(|place| place.own == index))
                .count()
        };
        match map.indexes().zip(1..).find(|(index, _)| times_given(*index) != 1) {
            Some((index, number)) => Err(format!("the space has {} partitions, and the folder of partition {number} is given {} times; give --from once for each", map.partitions().len(), times_given(index)).into()),
            None => Ok(()),
        }
    }

    /// Gives how many entries each target has got. It needs room in `scratch` for a copy of one old folder.
    pub fn deal(
        &self,
        map: &PartitionMap,
        targets: &mut [NewFolder<'_>],
        scratch: &Path,
    ) -> Outcome<Vec<u64>> {
        let (mut rules, mut counts) = (self.rules.clone(), vec![0; targets.len()]);
        // Each folder is gone through twice.
        let bar =
            progress("dealing out", Some(self.all.iter().map(|source| 2 * source.bytes).sum()));
        for Source { folder, bytes, cut, common, .. } in &self.all {
            targets.iter_mut().try_for_each(|target| target.write(common.iter().cloned()))?;
            let end = bar.position() + 2 * bytes;
            let mut batches = Batches::new(targets);
            let deal = |portion: Stored| {
                let (offset, now) =
                    (portion.clock_offset.unwrap_or_default(), portion.time_at(wall_time()));
                for (serial, StoredEntry { epoch, entry, deadline }, marks) in
                    portion.into_available_entries(now)
                {
                    let place = place_of(&entry, map, &mut rules);
                    let marks = Marks { due: marks.due.map(|due| offset.to_wall(due)), ..marks };
                    counts[place] += 1;
                    Effect::entry(
                        LeaseId { epoch, serial },
                        entry,
                        offset.to_wall(deadline),
                        marks,
                    )
                    .try_for_each(|effect| batches.add(place, effect))?;
                }
                bar.inc(bytes / cut.portions);
                batches.flush()
            };
            visit_portions(folder, *cut, scratch, |bytes| bar.inc(bytes), deal)?;
            bar.set_position(end);
        }
        drop(bar);
        let ruled =
            || rules.iter().map(|(type_name, rule)| Effect::Ruled(type_name.clone(), rule.clone()));
        targets.iter_mut().try_for_each(|target| target.write(ruled()))?;
        let unrouted = joined(
            rules
                .iter()
                .filter(|(name, rule)| **rule == Rule::Unrouted && !name.starts_with("space."))
                .map(|(name, _)| name),
        );
        if !unrouted.is_empty() {
            note(format_args!(
                "note: these types have no routing field, so they lie in the first partition; --route would spread them: {unrouted}"
            ));
        }
        Ok(counts)
    }

    /// Two servers of one space would give out its entries twice.
    pub fn mark_moved(&self) -> Result<(), ServerError> {
        self.all
            .iter()
            .filter(|source| source.has_run)
            .try_for_each(|source| mark_moved(&source.folder))
    }
}
