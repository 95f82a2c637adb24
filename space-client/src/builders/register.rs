//! Registering for events, and opening match sets.

use std::sync::Arc;
use std::time::Duration;

use space_core::wire::{CallOption, Interest, Op, Span};
use space_core::{Error, Template, TransactionId};

use super::target::{Sight, Templates};
use crate::call::{Call, Decode};
use crate::events::Events;
use crate::match_set::MatchSet;
use crate::route::{Plan, Registration, Target};

macro_rules! registration {
    ($(#[$doc:meta])* $name:ident { $($field:ident: $type:ty = $initial:expr),* }) => {
        $(#[$doc])*
        #[derive(Debug)]
        #[must_use = "a call does nothing until it is awaited"]
        pub struct $name<T> {
            target: Target,
            templates: Templates,
            decode: Decode<T>,
            fixed_lease: Option<Duration>,
            $($field: $type),*
        }

        impl<T> $name<T> {
            pub(crate) fn new<U: Template<Output = T>>(target: Target, template: &U) -> Self {
                Self { target, templates: Templates::new(template), decode: U::__decode, fixed_lease: None, $($field: $initial),* }
            }

            /// Ends it after this long, instead of renewing it while it is held.
            pub fn lease(self, lease: Duration) -> Self {
                Self { fixed_lease: Some(lease), ..self }
            }

            or!();
            under!();
        }
    };
}

macro_rules! listener {
    ($(#[$doc:meta])* $name:ident, $interest:expr) => {
        registration! {
            $(#[$doc])*
            $name { interest: Interest = $interest, handback: Option<Arc<[u8]>> = None }
        }

        impl<T> $name<T> {
            /// Puts these bytes in every event.
            pub fn handback(self, handback: impl AsRef<[u8]>) -> Self {
                Self { handback: Some(handback.as_ref().into()), ..self }
            }
        }

        impl<T: 'static> IntoFuture for $name<T> {
            type Output = Result<Events<T>, Error>;
            type IntoFuture = Call<Events<T>>;

            fn into_future(self) -> Self::IntoFuture {
                let Self { target, templates, decode, fixed_lease, interest, handback } = self;
                Call::new(async move {
                    let (registration, _) = register(target, templates, interest, fixed_lease).await?;
                    Ok(Events::start(registration, decode, handback))
                })
            }
        }
    };
}

listener! {
    /// A `notify`.
    Notify, Interest::Writes
}

listener! {
    /// An `availability`.
    Availability, Interest::Availability
}

listener! {
    /// A `removals`.
    Removals, Interest::Removals
}

impl<T> Availability<T> {
    /// Leaves out the events for entries that could be read all along.
    pub fn visibility_only(self) -> Self {
        Self { interest: Interest::Visibility, ..self }
    }
}

registration! {
    /// A `contents`.
    Contents { limit: usize = usize::MAX, sight: Sight = Sight::default() }
}

impl<T> Contents<T> {
    /// Ends after this many entries.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    sights!();
}

impl<T: 'static> IntoFuture for Contents<T> {
    type Output = Result<MatchSet<T>, Error>;
    type IntoFuture = Call<MatchSet<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { target, templates, decode, fixed_lease, limit, sight } = self;
        Call::new(async move {
            let is_of_one_moment = sight.isolation == Some(CallOption::Committed);
            let interest = if is_of_one_moment { Interest::Snapshot } else { Interest::Contents };
            let (registration, under) = register(target, templates, interest, fixed_lease).await?;
            Ok(MatchSet::new(registration, (under, sight.options()), decode, limit))
        })
    }
}

/// Also gives the transaction, which has chosen its partition by then.
async fn register(
    target: Target,
    templates: Templates,
    interest: Interest,
    fixed_lease: Option<Duration>,
) -> Result<(Registration, Option<TransactionId>), Error> {
    let mut op = Op::Register {
        templates: templates.into_plain()?,
        interest,
        lease: Span::ZERO,
        under: None,
    };
    let plan = Plan::of(&target, &mut op).await?;
    Ok((plan.register(&op, fixed_lease).await?, plan.under_so_far()))
}
