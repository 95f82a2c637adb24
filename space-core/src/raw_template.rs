//! Templates without Rust types.

use std::fmt;
use std::ops::RangeBounds;

use serde::Serialize;

use crate::arrangement::{Direction, Order, Role};
use crate::codec::{self, CodecError, NULL};
use crate::condition::{Condition, EncodedTemplate, Test};
use crate::error::Error;
use crate::keyed::Keyed;
use crate::matching::{equals, within};
use crate::raw_entry::RawEntry;
use crate::shape::{Scope, Selector};
use crate::template::Template;
use crate::times::TimeScale;

/// A template that needs no Rust type. It gives [`RawEntry`]s, and sees every subtype.
///
/// A bad name or value is reported by the call that uses the template.
///
/// ```
/// # use space_core::{RawEntry, RawTemplate, Template};
/// let order = RawEntry::builder("shop.Order").field("customer", "ada").build()?;
/// assert!(RawTemplate::of_type("shop.Order").field("customer", "ada").matches(&order));
/// # Ok::<(), space_core::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct RawTemplate(pub(crate) Result<EncodedTemplate, Error>);

impl RawTemplate {
    /// Matches every entry: the null template of JS.2.4.
    pub fn any() -> Self {
        Self::new(Scope::Any, &[])
    }

    /// Matches entries of this type.
    pub fn of_type(type_name: &str) -> Self {
        Self::new(Scope::Type(type_name.into()), &[])
    }

    /// Matches entries that carry the tag of this trait.
    pub fn tagged(tag: &str) -> Self {
        Self::new(Scope::Tag(tag.into()), &[])
    }

    /// Requires a field to equal `value`. `None` also matches an entry that lacks the field.
    ///
    /// For a `Vec<u8>` field give a slice, as in `&b"abc"[..]`: an array is a value of another kind.
    pub fn field<T: Serialize + ?Sized>(self, name: &str, value: &T) -> Self {
        self.require(name, equals(|out| codec::encode(value, out)))
    }

    /// Matches only entries whose field lies in this range of integers, floats or strings.
    ///
    /// It replaces an earlier condition on the field. Other bounds make the lookup fail.
    pub fn range<T: Serialize>(self, name: &str, range: impl RangeBounds<T>) -> Self {
        self.require(name, within(&range, codec::encode, |_| Ok(None)))
    }

    /// Matches only entries whose field is a time in this range, whichever way that is stored.
    ///
    /// The bounds are `Duration`s, or else instants: `SystemTime`s, the times of chrono or jiff, or text as
    /// in RFC 3339. Other bounds make the lookup fail.
    pub fn time_range<T: Serialize>(self, name: &str, range: impl RangeBounds<T>) -> Self {
        let scale = |first: &[u8]| {
            let mut scales = [TimeScale::Instants, TimeScale::Durations].into_iter();
            let scale = scales.find(|scale| scale.nanos(first).is_some());
            scale.map(Some).ok_or_else(|| {
                CodecError::new(
                    "a bound is neither a duration nor a time such as 2030-01-31T12:00:00Z",
                )
            })
        };
        self.require(name, within(&range, codec::encode, scale))
    }

    /// Makes the match with the highest value come first, as [`Highest`](crate::Highest) does.
    ///
    /// Text as in RFC 3339 counts as the time that it stands for. Where kinds are mixed, texts are
    /// above floats, and those above integers and times.
    pub fn highest(self, name: &str) -> Self {
        self.arrange(name, Role::Order(Order { direction: Direction::Highest, reads_times: true }))
    }

    /// As [`highest`](Self::highest), but the lowest value comes first.
    pub fn lowest(self, name: &str) -> Self {
        self.arrange(name, Role::Order(Order { direction: Direction::Lowest, reads_times: true }))
    }

    /// Makes entries with the same value go one at a time, as [`Grouped`](crate::Grouped) does.
    pub fn grouped(self, name: &str) -> Self {
        self.arrange(name, Role::Group)
    }

    fn arrange(self, name: &str, role: Role) -> Self {
        Self(self.0.and_then(|template| {
            let (mut template, field) = with_field(template, name)?;
            template.arrange(field, role).map(|()| template)
        }))
    }

    #[doc(hidden)]
    pub fn __of(template: EncodedTemplate) -> Self {
        Self(Ok(template))
    }

    #[doc(hidden)]
    pub fn encoded_field(self, name: &str, cbor: &[u8]) -> Self {
        self.require(name, codec::validate(cbor).map(|_| Test::Equals(cbor.into())))
    }

    fn require(self, name: &str, test: Result<Test, CodecError>) -> Self {
        Self(self.0.and_then(|template| {
            let test = test.map_err(|cause| Error::in_field(name, cause))?;
            let (mut template, field) = with_field(template, name)?;
            template.set(Condition { field, or_absent: test.passes(NULL), test });
            Ok(template)
        }))
    }

    pub(crate) fn permanent(self) -> Self {
        Self(self.0.map(|template| EncodedTemplate::new(template.selector.permanent())))
    }

    pub(crate) fn new(scope: Scope, fields: &[&str]) -> Self {
        Self::routed(scope, fields, None)
    }

    pub(crate) fn routed(scope: Scope, fields: &[&str], routing: Option<&str>) -> Self {
        let fields = fields.iter().map(|name| (*name).into()).collect();
        Self(
            Selector::routed(Keyed::new(scope), fields, routing.map(Into::into))
                .map(EncodedTemplate::new),
        )
    }
}

/// Makes room for `name` in the template's selector, and gives its position.
fn with_field(template: EncodedTemplate, name: &str) -> Result<(EncodedTemplate, u16), Error> {
    let position = match template.selector.fields.binary_search_by(|field| (**field).cmp(name)) {
        Ok(position) => return Ok((template, position as u16)),
        Err(position) => position,
    };
    let mut fields = template.selector.fields.clone();
    fields.insert(position, name.into());
    let selector = Selector::routed(
        template.selector.scope.clone(),
        fields,
        template.selector.routing.clone(),
    )?;
    let position = position as u16;
    let shift = |old: &Condition| Condition {
        field: old.field + u16::from(old.field >= position),
        ..old.clone()
    };
    let conditions = template.conditions.iter().map(shift).collect();
    let mut arrangement = template.arrangement;
    arrangement.fields_mut().for_each(|field| *field += u16::from(*field >= position));
    Ok((EncodedTemplate { selector, conditions, arrangement }, position))
}

impl Template for RawTemplate {
    type Output = RawEntry;

    fn matches(&self, entry: &RawEntry) -> bool {
        self.0.as_ref().is_ok_and(|template| template.matches(entry))
    }

    fn __encode(&self) -> Result<EncodedTemplate, Error> {
        self.0.clone()
    }

    fn __decode(entry: RawEntry) -> Result<RawEntry, Error> {
        Ok(entry)
    }
}

impl fmt::Debug for RawTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Ok(template) => template.fmt(f),
            Err(error) => write!(f, "<{error}>"),
        }
    }
}
