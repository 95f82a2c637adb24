//! The traits of things that go into a space.

use std::sync::Arc;

use crate::error::Error;
use crate::raw_entry::RawEntry;
use crate::template::Template;

/// A struct that can be written to a space and matched by a template.
///
/// Derive it. An impl that is written by hand may not compile with a later release.
#[diagnostic::on_unimplemented(note = "add `#[derive(Entry)]` to `{Self}`")]
pub trait Entry: Writable + Sized + Send + 'static {
    /// The name that the space knows this type by.
    const NAME: &'static str;

    /// The template type, which has a setter for each matched field.
    type Template: Template<Output = Self> + Clone;

    /// A template in which every field is a wildcard.
    fn template() -> Self::Template;

    /// Decodes an entry by its fields' names, ignoring those that this struct lacks.
    ///
    /// # Errors
    ///
    /// [`Error::Unusable`], with each field that is missing or does not decode.
    fn from_raw(entry: &RawEntry) -> Result<Self, Error>;

    /// Encodes the entry now, to be written any number of times (JS.2.6).
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a field's value cannot be encoded.
    fn snapshot(&self) -> Result<RawEntry, Error> {
        self.to_raw()
    }
}

/// Anything that `write` accepts: an [`Entry`], a [`RawEntry`], a trait object from
/// [`entry_trait`](crate::entry_trait), or a pointer to one of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an entry",
    note = "add `#[derive(Entry)]` to the struct"
)]
pub trait Writable {
    /// Encodes the entry.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a field's value cannot be encoded.
    fn to_raw(&self) -> Result<RawEntry, Error>;
}

macro_rules! pointers {
    ($($pointer:ty),*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T: Writable + ?Sized> Writable for $pointer {
            fn to_raw(&self) -> Result<RawEntry, Error> {
                T::to_raw(self)
            }
        }
    )*};
}

pointers!(&T, &mut T, Box<T>, Arc<T>);

impl Writable for RawEntry {
    fn to_raw(&self) -> Result<RawEntry, Error> {
        Ok(self.clone())
    }
}
