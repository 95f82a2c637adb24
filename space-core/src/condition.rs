//! Templates as they are sent and matched.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::arrangement::{Arrangement, Grouping, Order, Role};
use crate::codec::{self, CodecError, Rendered, Value, Values};
use crate::error::Error;
use crate::interval::{Interval, as_nanos};
use crate::keyed::Keyed;
use crate::lists::at_most_into;
use crate::raw_entry::RawEntry;
use crate::shape::{Family, MAX_NAMES, Scope, Selector, Shape};
use crate::times::TimeScale;

/// What a template asks of one field.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Condition {
    /// The field's position in the template's selector.
    pub field: u16,
    /// Whether an entry that lacks the field passes.
    pub or_absent: bool,
    /// What the field's value must satisfy.
    pub test: Test,
}

/// A test of one encoded value.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Test {
    /// The value has these bytes.
    Equals(Value),
    /// The value lies in this range.
    Within(Box<Interval>),
    /// The value is a time, and its nanoseconds lie in this range.
    During(TimeScale, Box<Interval>),
}

impl Test {
    /// Whether the encoded value passes.
    #[inline]
    pub fn passes(&self, value: &[u8]) -> bool {
        match self {
            Self::Equals(wanted) => **wanted == *value,
            Self::Within(interval) => interval.contains(value),
            Self::During(scale, interval) => {
                as_nanos(*scale, value).is_some_and(|nanos| interval.contains(&nanos))
            }
        }
    }

    /// The one value that passes, unless this is a range.
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        match self {
            Self::Equals(wanted) => Some(wanted),
            Self::Within(_) | Self::During(..) => None,
        }
    }

    /// The range, if this is one.
    #[inline]
    pub fn interval(&self) -> Option<&Interval> {
        match self {
            Self::Equals(_) => None,
            Self::Within(interval) | Self::During(_, interval) => Some(interval),
        }
    }

    /// `None` unless this is a range of times.
    #[inline]
    pub fn scale(&self) -> Option<TimeScale> {
        if let Self::During(scale, _) = self { Some(*scale) } else { None }
    }

    #[inline]
    fn size(&self) -> usize {
        match self {
            Self::Equals(wanted) => wanted.len(),
            Self::Within(interval) | Self::During(_, interval) => {
                interval.bounds().map(<[u8]>::len).sum()
            }
        }
    }
}

/// A list that is cheap to clone. One condition, the commonest case, needs no allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Conditions {
    None,
    One(Condition),
    Several(Arc<[Condition]>),
}

impl Deref for Conditions {
    type Target = [Condition];

    #[inline]
    fn deref(&self) -> &[Condition] {
        match self {
            Self::None => &[],
            Self::One(only) => std::slice::from_ref(only),
            Self::Several(all) => all,
        }
    }
}

impl FromIterator<Condition> for Conditions {
    fn from_iter<I: IntoIterator<Item = Condition>>(conditions: I) -> Self {
        let mut conditions = conditions.into_iter();
        let Some(first) = conditions.next() else { return Self::None };
        match conditions.next() {
            None => Self::One(first),
            Some(second) => Self::Several([first, second].into_iter().chain(conditions).collect()),
        }
    }
}

impl Serialize for Conditions {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Conditions {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        at_most_into::<MAX_NAMES, _, _, _>(deserializer)
    }
}

/// A template whose values have all been encoded.
#[derive(Clone, PartialEq, Eq)]
pub struct EncodedTemplate {
    /// The scope and the field names.
    pub selector: Keyed<Selector>,
    /// Ascending by field. A field without a condition is a wildcard.
    pub conditions: Conditions,
    /// Which match a lookup gets.
    pub arrangement: Arrangement,
}

impl EncodedTemplate {
    /// A template in which every field is a wildcard.
    pub fn new(selector: Keyed<Selector>) -> Self {
        Self { selector, conditions: Conditions::None, arrangement: Arrangement::default() }
    }

    /// Adds a condition, in place of an earlier one on the same field. `..` is a wildcard.
    #[inline]
    pub fn set(&mut self, condition: Condition) {
        let is_wildcard = condition.test.size() == 0;
        if self.conditions.is_empty() && !is_wildcard {
            self.conditions = Conditions::One(condition);
            return;
        }
        let before = self.conditions.partition_point(|other| other.field < condition.field);
        let after = self.conditions.partition_point(|other| other.field <= condition.field);
        self.conditions = (self.conditions[..before].iter().cloned())
            .chain((!is_wildcard).then_some(condition))
            .chain(self.conditions[after..].iter().cloned())
            .collect();
    }

    /// Gives a field a role that no other has. Its condition stays.
    pub fn arrange(&mut self, field: u16, role: Role) -> Result<(), Error> {
        let Arrangement { order, group } = &mut self.arrangement;
        let (other, what) = match role {
            Role::Order(new) => (order.replace((field, new)).map(|(other, _)| other), "ordered"),
            Role::Group => (group.replace(field), "grouped"),
        };
        match other.filter(|other| *other != field) {
            None => Ok(()),
            Some(other) => Err(Error::invalid(format_args!(
                "a template can be {what} by only one field, and this one has both `{}` and `{}`",
                self.name_of(other),
                self.name_of(field)
            ))),
        }
    }

    #[inline]
    fn name_of(&self, field: u16) -> &str {
        &self.selector.fields[usize::from(field)]
    }

    /// The field that it is ordered by, and how.
    #[inline]
    pub fn order(&self) -> Option<(&str, Order)> {
        self.arrangement.order.map(|(field, order)| (self.name_of(field), order))
    }

    #[inline]
    pub fn grouping(&self) -> Option<Grouping<'_>> {
        let field = self.name_of(self.arrangement.group?);
        let scope = &self.selector.scope;
        Some(Grouping { family: scope.family(), types: scope.grouped_types(), field })
    }

    /// Whether the two have the same order and the same groups.
    #[inline]
    pub fn is_arranged_like(&self, other: &Self) -> bool {
        self.order() == other.order() && self.grouping() == other.grouping()
    }

    /// The same template without its order and groups.
    pub fn into_plain(self) -> Self {
        Self { arrangement: Arrangement::default(), ..self }
    }

    /// The same template, with every field a wildcard.
    pub fn without_conditions(&self) -> Self {
        Self { arrangement: self.arrangement, ..Self::new(self.selector.clone()) }
    }

    /// Whether entries of this shape can match, or hold up a group that has a match.
    #[inline]
    pub fn depends_on(&self, shape: &Shape) -> bool {
        match self.grouping() {
            Some(grouping) => grouping.admits(shape),
            None => self.selector.scope.admits(shape),
        }
    }

    /// Each condition with the name of its field.
    #[inline]
    pub fn named_conditions(&self) -> impl Iterator<Item = (&str, &Condition)> + Clone {
        self.conditions.iter().map(|condition| (self.name_of(condition.field), condition))
    }

    /// Whether the entry is in scope and passes every condition.
    pub fn matches(&self, entry: &RawEntry) -> bool {
        self.selector.scope.admits(entry.shape()) && self.passes(entry.shape(), entry.body())
    }

    /// Whether an entry passes every condition, in scope or not.
    #[inline]
    pub fn passes(&self, shape: &Shape, body: &[u8]) -> bool {
        !self.selector.scope.hides(shape, body)
            && self.named_conditions().all(|(name, condition)| match shape.position(name) {
                None => condition.or_absent,
                Some(position) => {
                    !shape.fields[position].payload
                        && Values(body)
                            .nth(position)
                            .is_some_and(|value| condition.test.passes(value))
                }
            })
    }

    /// Release 1 can neither match nor store such a template.
    pub fn has_range_of_times(&self) -> bool {
        self.conditions.iter().any(|condition| condition.test.scale().is_some())
    }

    /// Nor this.
    pub fn is_restricted(&self) -> bool {
        matches!(*self.selector.scope, Scope::Restricted(_))
    }

    /// The same conditions, for a call that covers all matches, even of subtypes that this program does not link.
    pub fn for_all_matches(mut self) -> Self {
        self.arrangement = Arrangement::default();
        let Scope::Linked(tag, _) = &*self.selector.scope else {
            return self;
        };
        let scope = Keyed::new(Scope::Tag(tag.clone()));
        let fields = self.selector.fields.clone();
        Self { selector: Keyed::new(Selector { scope, fields, routing: None }), ..self }
    }

    /// The size that the `template_bytes` limit applies to.
    #[inline]
    pub fn size(&self) -> usize {
        self.conditions.iter().map(|condition| condition.test.size()).sum()
    }

    /// Checks a template that was decoded.
    pub fn check(&self) -> Result<(), Error> {
        let (mut arrangement, mut least) = (self.arrangement, 0);
        if arrangement.fields_mut().any(|field| usize::from(*field) >= self.selector.fields.len()) {
            return Err(Error::invalid(
                "a template is ordered or grouped by a field that it lacks",
            ));
        }
        for condition in &*self.conditions {
            let field = usize::from(condition.field);
            let Some(name) = self.selector.fields.get(field).filter(|_| field >= least) else {
                return Err(Error::invalid("a template's conditions are out of order or range"));
            };
            match &condition.test {
                Test::Equals(value) => codec::validate(value).map(drop),
                test if test.size() == 0 => Err(CodecError::new("a range has no bounds")),
                Test::Within(interval) | Test::During(_, interval) => interval.check(),
            }
            .map_err(|cause| Error::in_field(name, cause))?;
            least = field + 1;
        }
        Ok(())
    }
}

impl fmt::Debug for EncodedTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut template = f.debug_struct(match self.selector.scope.family() {
            Family::Any => "_",
            Family::Type(name) | Family::Tag(name) => name,
        });
        for (name, condition) in self.named_conditions() {
            match &condition.test {
                Test::Equals(value) => template.field(name, &Rendered(value)),
                Test::Within(interval) => template.field(name, interval),
                Test::During(_, interval) => template.field(name, &format_args!("{interval:?} ns")),
            };
        }
        if let Some((name, order)) = self.order() {
            template.field(name, &order.direction);
        }
        if let Some(grouping) = self.grouping() {
            template.field(grouping.field, &format_args!("Grouped"));
        }
        template.finish_non_exhaustive()
    }
}
