//! The traits of things that select entries.

use std::fmt;

use crate::condition::EncodedTemplate;
use crate::error::{Error, PartlyUnusable};
use crate::raw_entry::RawEntry;

/// Selects entries by type and by the values of some fields; the others are wildcards.
///
/// The macros implement it. It is not meant to be implemented by hand.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a template",
    note = "start from `MyEntry::template()`, `<dyn MyTrait>::template()` or `RawTemplate`"
)]
pub trait Template {
    /// What a lookup with this template returns.
    type Output: Send + 'static;

    /// Whether the server would match this template to `entry`, once written.
    fn matches(&self, entry: &Self::Output) -> bool;

    /// Fixes the template as it is now (JS.2.6).
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if a value given to a setter cannot be encoded.
    fn snapshot(&self) -> Result<Snapshot<Self>, Error>
    where
        Self: Clone,
    {
        self.__encode().map(|_| Snapshot(self.clone()))
    }

    #[doc(hidden)]
    fn __encode(&self) -> Result<EncodedTemplate, Error>;

    #[doc(hidden)]
    fn __decode(entry: RawEntry) -> Result<Self::Output, Error>;
}

/// A template that is known to be well formed and can no longer change.
///
/// It is encoded already, cheap to clone, and good for any space.
#[derive(Clone)]
pub struct Snapshot<T>(T);

impl<T: fmt::Debug> fmt::Debug for Snapshot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<T> Snapshot<T> {
    fn template(&self) -> &T {
        &self.0
    }
}

macro_rules! wrappers {
    ($($wrapper:ty => $inner:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<T: Template> Template for $wrapper {
            type Output = T::Output;

            fn matches(&self, entry: &T::Output) -> bool {
                T::matches($inner(self), entry)
            }

            fn __encode(&self) -> Result<EncodedTemplate, Error> {
                T::__encode($inner(self))
            }

            fn __decode(entry: RawEntry) -> Result<T::Output, Error> {
                T::__decode(entry)
            }
        }
    )*};
}

wrappers! {
    &T => std::ops::Deref::deref;
    Snapshot<T> => Snapshot::template;
}

impl PartlyUnusable {
    /// The entries that do decode, as the output of the template that took them.
    ///
    /// # Errors
    ///
    /// [`Error::Unusable`], only if the template is of another type.
    pub fn good<T: Template>(&self, _template: T) -> Result<Vec<T::Output>, Error> {
        self.good.iter().cloned().map(T::__decode).collect()
    }
}
