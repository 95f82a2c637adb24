//! Which entry types have which traits, and how to decode them as trait objects.

use std::any::{Any, type_name};
use std::collections::HashMap;
use std::fmt;

use crate::entry::Entry;
use crate::error::Error;
use crate::raw_entry::RawEntry;
use crate::raw_template::RawTemplate;
use crate::shape::{Name, Scope};

/// Says that an entry type has a matched field of type `T`, whose name hashes to `NAME`.
pub trait HasField<const NAME: u64, T> {}

/// Implemented for `dyn Trait`, for each entry type `E` that has the trait and its fields.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an entry trait",
    note = "add `#[entry_trait]` to the trait"
)]
pub trait SupertypeOf<E> {
    /// Adds this trait and those above it.
    fn collect(supertypes: &mut Supertypes);
}

type Decode<D> = fn(&RawEntry) -> Result<Box<D>, Error>;

/// All traits of one entry type.
#[derive(Debug, Default)]
pub struct Supertypes {
    tags: Vec<&'static str>,
    /// A `Decode<dyn Trait>` for each trait.
    decoders: Vec<Box<dyn Any>>,
}

impl Supertypes {
    /// Adds a trait. False if it was there already, as at the top of a diamond.
    pub fn add<D: ?Sized + 'static>(&mut self, tag: &'static str, decode: Decode<D>) -> bool {
        let new = self.decoder::<D>().is_none();
        if new {
            self.tags.push(tag);
            self.decoders.push(Box::new(decode));
        }
        new
    }

    pub(crate) fn tags(&self) -> Vec<Name> {
        self.tags.iter().map(|tag| (*tag).into()).collect()
    }

    fn decoder<D: ?Sized + 'static>(&self) -> Option<Decode<D>> {
        self.decoders.iter().find_map(|decoder| decoder.downcast_ref().copied())
    }
}

/// An entry type with traits, collected from the whole program when it starts.
#[derive(Debug)]
pub struct Subtype {
    name: &'static str,
    rust_name: fn() -> &'static str,
    supertypes: fn() -> Supertypes,
}

impl Subtype {
    /// Describes `E`.
    pub const fn new<E: Entry>(supertypes: fn() -> Supertypes) -> Self {
        Self { name: E::NAME, rust_name: type_name::<E>, supertypes }
    }
}

inventory::collect!(Subtype);

/// The subtypes of the trait `D` that this program links.
pub struct Subtypes<D: ?Sized> {
    /// Several decoders share a name where a program links two versions of one type.
    decoders: HashMap<&'static str, Vec<Decode<D>>>,
    template: RawTemplate,
}

impl<D: ?Sized + 'static> Subtypes<D> {
    /// Finds them. `fields` is ascending.
    pub fn new(tag: &str, fields: &[&str]) -> Self {
        let mut subtypes: Vec<_> = inventory::iter::<Subtype>().collect();
        // The linker's order must not decide which version is tried first.
        subtypes.sort_by_key(|subtype| (subtype.rust_name)());
        let mut decoders = HashMap::<_, Vec<_>>::new();
        for subtype in subtypes {
            if let Some(decode) = (subtype.supertypes)().decoder::<D>() {
                decoders.entry(subtype.name).or_default().push(decode);
            }
        }
        let mut linked: Vec<Name> = decoders.keys().map(|name| (*name).into()).collect();
        linked.sort_unstable();
        Self {
            decoders,
            template: RawTemplate::new(Scope::Linked(tag.into(), linked), fields).permanent(),
        }
    }

    /// A template in which every field is a wildcard.
    pub fn template(&self) -> RawTemplate {
        self.template.clone()
    }

    /// Decodes an entry as the linked type of its name.
    pub fn decode(&self, entry: &RawEntry) -> Result<Box<D>, Error> {
        let mut failure = None;
        for decode in self.decoders.get(entry.type_name()).into_iter().flatten() {
            match decode(entry) {
                Ok(decoded) => return Ok(decoded),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| {
            Error::Unusable(Box::new(crate::Unusable { entry: entry.clone(), fields: Vec::new() }))
        }))
    }
}

impl<D: ?Sized> fmt::Debug for Subtypes<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.decoders.keys()).finish()
    }
}
