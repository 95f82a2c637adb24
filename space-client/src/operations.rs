//! The operations that a space and a transaction both offer.

use std::pin::Pin;
use std::time::Duration;

use space_core::{Error, Template, Writable};

use crate::builders::transaction::{transact, transact_retrying};
use crate::builders::{
    Availability, Begin, Contents, Count, Notify, Read, Removals, RemoveAll, Take, TakeMany,
    Update, Write, WriteAll,
};
use crate::route::Target;
use crate::space::Space;
use crate::transaction::Transaction;

macro_rules! operations {
    ($($visibility:ident)?) => {
        /// Adds a copy of the entry, which stays until it is taken or its lease, a time to live, ends (JS.2.3).
        ///
        /// If the future is dropped, the write may still happen.
        $($visibility)? fn write(&self, entry: impl Writable) -> Write {
            Write::new(self.__target(), entry.to_raw())
        }

        /// Gives a copy of the earliest match, waiting as long as it takes (JS.2.4).
        ///
        /// Dropping the future ends the wait. Under a transaction, a lock may already be held.
        $($visibility)? fn read<T: Template>(&self, template: T) -> Read<T::Output> {
            Read::new(self.__target(), &template, false)
        }

        /// Gives a copy of the earliest match, or `None` if there is none (JS.2.4).
        ///
        /// With a timeout, it waits only while other transactions hold the only matches.
        /// Dropping the future ends the wait.
        $($visibility)? fn read_if_exists<T: Template>(&self, template: T) -> Read<T::Output, Option<T::Output>> {
            Read::new(self.__target(), &template, true).timeout(Duration::ZERO)
        }

        /// Removes and gives the earliest match, waiting as long as it takes (JS.2.5).
        ///
        /// Dropping the future at any point loses nothing: the entry goes back to its place,
        /// with its lease.
        $($visibility)? fn take<T: Template>(&self, template: T) -> Take<T::Output> {
            Take::new(self.__target(), &template, false)
        }

        /// Removes and gives the earliest match, or `None` if there is none (JS.2.5).
        ///
        /// With a timeout, it waits only while other transactions hold the only matches.
        /// Dropping the future loses nothing.
        $($visibility)? fn take_if_exists<T: Template>(&self, template: T) -> Take<T::Output, Option<T::Output>> {
            Take::new(self.__target(), &template, true).timeout(Duration::ZERO)
        }

        /// Counts the matches that a read could see now, with subtypes that this program does
        /// not link. That leaves out what a transaction has taken, unless it is `committed`. It takes
        /// no locks, and dropping the future changes nothing.
        $($visibility)? fn count(&self, template: impl Template) -> Count {
            Count::new(self.__target(), &template)
        }

        /// Replaces the earliest match with `entry` in one step, or does nothing if there is none.
        ///
        /// It waits while other transactions hold the only matches. The new entry goes last in
        /// line. If the future is dropped, the update may still happen.
        $($visibility)? fn update<T: Template>(&self, template: T, entry: impl Writable) -> Update<T::Output> {
            Update::new(self.__target(), &template, entry.to_raw())
        }

        /// Registers for an event on each matching entry that is written from now on (JS.2.7).
        ///
        /// Dropping the future leaves no registration behind.
        $($visibility)? fn notify<T: Template>(&self, template: T) -> Notify<T::Output> {
            Notify::new(self.__target(), &template)
        }

        /// Registers for an event whenever a matching entry becomes readable or takeable: when
        /// it is written or falls due, when a take is undone, or when its last lock goes.
        ///
        /// Dropping the future leaves no registration behind.
        $($visibility)? fn availability<T: Template>(&self, template: T) -> Availability<T::Output> {
            Availability::new(self.__target(), &template)
        }

        /// Registers for an event whenever a matching entry is gone for good: taken, replaced,
        /// expired or cancelled. A take under a transaction counts when that commits.
        ///
        /// Dropping the future leaves no registration behind.
        $($visibility)? fn removals<T: Template>(&self, template: T) -> Removals<T::Output> {
            Removals::new(self.__target(), &template)
        }

        /// Writes all of the entries, in their order, or none. Gives a lease for each.
        ///
        /// If the future is dropped, all may still be written.
        $($visibility)? fn write_all(&self, entries: impl IntoIterator<Item = impl Writable>) -> WriteAll {
            WriteAll::new(self.__target(), entries)
        }

        /// Removes and gives up to `max` of the earliest matches, waiting only for the first.
        ///
        /// One call gives at most 4,096 entries, and beyond the first at most 1 MiB. Dropping
        /// the future at any point loses nothing: all go back to their places.
        $($visibility)? fn take_many<T: Template>(&self, template: T, max: usize) -> TakeMany<T::Output> {
            TakeMany::new(self.__target(), &template, max)
        }

        /// Gives a stream of copies of the matches that have been written so far, earliest first.
        ///
        /// It can omit an entry that a transaction holds meanwhile, unless it is `committed`, which has
        /// the entries of one moment. It repeats none. Under a transaction they are read-locked.
        /// Dropping the future leaves nothing behind.
        $($visibility)? fn contents<T: Template>(&self, template: T) -> Contents<T::Output> {
            Contents::new(self.__target(), &template)
        }

        /// Removes the matches that could be taken now, without fetching them, and says how many.
        ///
        /// Like `count`, it covers subtypes that this program does not link. It works in steps
        /// of 1,024, so it is atomic only under a transaction. If the future is dropped, some
        /// may have been removed.
        $($visibility)? fn remove_all(&self, template: impl Template) -> RemoveAll {
            RemoveAll::new(self.__target(), &template)
        }

        /// Begins a transaction. Called on a transaction, it begins a child of that one.
        ///
        /// Dropping the future leaves no transaction behind.
        $($visibility)? fn begin(&self) -> Begin {
            Begin::new(self.__target())
        }
    };
}

macro_rules! handles {
    ($($handle:ty),*) => {$(
        /// Each operation does nothing until it is awaited. Its future borrows nothing.
        impl $handle {
            operations!(pub);

            /// Runs `work` in a new transaction, which commits if it returns `Ok`.
            ///
            /// Called on a transaction, it runs `work` in a child of that one. The transaction
            /// aborts if `work` returns `Err` or panics, or if this future is dropped before `work`
            /// is done. If it is dropped after that, the commit may still happen.
            ///
            /// If `?` follows, the compiler needs to be told the error's type: end `work` with
            /// `Ok::<_, Error>(())`.
            ///
            /// # Errors
            ///
            /// The error of `work`, or that of beginning or committing.
            pub fn transact<T, E, F, W>(&self, work: W) -> impl Future<Output = Result<T, E>> + use<T, E, F, W>
            where
                W: FnOnce(Transaction) -> F,
                F: Future<Output = Result<T, E>>,
                E: From<Error>,
            {
                transact(self.begin(), work)
            }

            /// As [`transact`](Self::transact), also for what dropping the future does, but starts again if
            /// a deadlock, a restart, a failover or a participant's crash has aborted the transaction.
            ///
            /// So `work` may run up to 10 times, and should change nothing outside the transaction.
            ///
            /// # Errors
            ///
            /// Any other error, or that of the last attempt. After [`Error::OutcomeUnknown`] it never starts again.
            pub fn transact_retrying<T, E, F, W>(&self, work: W) -> impl Future<Output = Result<T, E>> + use<T, E, F, W>
            where
                W: FnMut(Transaction) -> F,
                F: Future<Output = Result<T, E>>,
                E: From<Error>,
            {
                transact_retrying(self.__target(), work)
            }
        }

        impl Operations for $handle {}

        impl Sealed for $handle {
            fn __target(&self) -> Target {
                <$handle>::target(self)
            }
        }
    )*};
}

handles!(Space, Transaction);

/// Keeps other crates from implementing [`Operations`].
pub trait Sealed {
    #[doc(hidden)]
    fn __target(&self) -> Target;
}

/// What a [`Space`], a [`Transaction`] and an [`Attempt`](crate::Attempt) all offer, for a function that works with any.
///
/// ```
/// use space_client::{Entry, Error, Operations};
///
/// #[derive(Entry)]
/// struct Email {
///     to: String,
/// }
///
/// async fn enqueue(space: &impl Operations, to: &str) -> Result<(), Error> {
///     space.write(Email { to: to.into() }).await?;
///     Ok(())
/// }
/// ```
///
/// It is not for other crates to implement.
pub trait Operations: Sealed + Send + Sync {
    operations!();

    /// See [`Space::transact`], also for what dropping the future does.
    fn transact<'a, T: Send + 'a, E, F, W>(&self, work: W) -> Work<'a, T, E>
    where
        W: FnOnce(Transaction) -> F + Send + 'a,
        F: Future<Output = Result<T, E>> + Send + 'a,
        E: From<Error> + Send + 'a,
    {
        Box::pin(transact(self.begin(), work))
    }

    /// See [`Space::transact_retrying`], also for what dropping the future does.
    fn transact_retrying<'a, T: Send + 'a, E, F, W>(&self, work: W) -> Work<'a, T, E>
    where
        W: FnMut(Transaction) -> F + Send + 'a,
        F: Future<Output = Result<T, E>> + Send + 'a,
        E: From<Error> + Send + 'a,
    {
        Box::pin(transact_retrying(self.__target(), work))
    }
}

/// Boxed, since the compiler cannot tell that a trait's `impl Future` is `Send` if its closure borrows.
type Work<'a, T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send + 'a>>;

impl<T: Operations> Operations for &T {}

impl<T: Operations> Sealed for &T {
    fn __target(&self) -> Target {
        T::__target(self)
    }
}
