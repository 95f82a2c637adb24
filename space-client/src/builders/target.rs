//! What builders have in common: what an operation looks for, and what it writes.

use space_core::condition::EncodedTemplate;
use space_core::wire::{CallOption, Span};
use space_core::{Error, RawEntry, Template};

/// One template or several, cut loose from the types and lifetimes that they came with.
#[derive(Debug)]
pub(super) struct Templates(pub Result<Vec<EncodedTemplate>, Error>);

impl Templates {
    pub fn new(template: &impl Template) -> Self {
        Self(Ok(Vec::new())).and(template)
    }

    pub fn and(self, template: &impl Template) -> Self {
        Self(self.0.and_then(|mut all| {
            all.push(template.__encode()?);
            Ok(all)
        }))
    }

    /// For a call that ignores their order and groups.
    pub fn into_plain(self) -> Result<Vec<EncodedTemplate>, Error> {
        Ok(self.0?.into_iter().map(EncodedTemplate::into_plain).collect())
    }
}

/// The templates of a lookup. One, the commonest case, needs no allocation.
#[derive(Debug)]
pub(crate) struct Alternatives(pub Result<(EncodedTemplate, Vec<EncodedTemplate>), Error>);

impl Alternatives {
    #[inline]
    pub fn new(template: &impl Template) -> Self {
        Self(template.__encode().map(|first| (first, Vec::new())))
    }

    pub fn and(self, template: &impl Template) -> Self {
        Self(self.0.and_then(|(first, mut others)| {
            others.push(template.__encode()?);
            Ok((first, others))
        }))
    }
}

/// Which entries a call sees, beyond those that a plain read would.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sight {
    pub isolation: Option<CallOption>,
    pub includes_delayed: bool,
}

impl Sight {
    #[inline]
    pub fn options(self) -> Vec<CallOption> {
        self.isolation
            .into_iter()
            .chain(self.includes_delayed.then_some(CallOption::IncludingDelayed))
            .collect()
    }
}

#[derive(Debug)]
pub(super) struct NewEntry {
    pub entry: Result<RawEntry, Error>,
    pub lease: Span,
    /// `Delay` or `At`.
    pub due: Option<CallOption>,
}

impl NewEntry {
    pub fn new(entry: Result<RawEntry, Error>) -> Self {
        Self { entry, lease: Span::FOREVER, due: None }
    }
}
