//! Refuses what parses but cannot work, with the error on the faulty token.

use std::collections::HashSet;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{Error, Generics, Ident, LitStr, PathSegment, Result, Type};

use crate::model::{Common, EntryTrait, EntryType, Field};

const MAX_NAME_BYTES: usize = 255;

pub fn entry_type(entry: EntryType<'_>) -> Result<EntryType<'_>> {
    no_generics(&entry.input.generics, "an entry")?;
    common(&entry.common)?;
    Ok(entry)
}

pub fn entry_trait(entry_trait: EntryTrait<'_>) -> Result<EntryTrait<'_>> {
    no_generics(&entry_trait.item.generics, "an entry trait")?;
    common(&entry_trait.common)?;
    Ok(entry_trait)
}

fn no_generics(generics: &Generics, what: &str) -> Result<()> {
    match generics.params.first() {
        Some(parameter) => Err(Error::new_spanned(
            parameter,
            format!(
                "{what} cannot be generic, as one name in the space stands for one set of field types; use concrete, owned types"
            ),
        )),
        None => Ok(()),
    }
}

fn common(common: &Common) -> Result<()> {
    name(&common.name)?;
    common.fields.iter().try_for_each(skip_stands_alone)?;
    routing(common)?;
    let mut names = HashSet::new();
    for field in common.stored() {
        name(&field.name)?;
        let stored_as = field.name.value();
        if !names.insert(stored_as.clone()) {
            return Err(Error::new(
                field.name.span(),
                format!("two fields are stored as `{stored_as}`; rename one"),
            ));
        }
    }
    common
        .matched()
        .iter()
        .filter(|field| field.options.serialize_with.is_none())
        .try_for_each(|field| has_stable_order(&field.ty))
}

fn name(name: &LitStr) -> Result<()> {
    let text = name.value();
    if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
        let rule = format!("a name has 1 to {MAX_NAME_BYTES} bytes and no control characters");
        return Err(Error::new(name.span(), rule));
    }
    Ok(())
}

fn skip_stands_alone(field: &Field) -> Result<()> {
    let options = &field.options;
    let other = options
        .payload
        .or(options.default)
        .or(options.routing)
        .or(options.rename.as_ref().map(LitStr::span))
        .or(options.serialize_with.as_ref().map(Spanned::span));
    match options.skip.and(other) {
        Some(span) => {
            Err(Error::new(span, "a field with `skip` is not stored, so it takes no other option"))
        }
        None => Ok(()),
    }
}

fn routing(common: &Common) -> Result<()> {
    let mut marked = common.routing();
    let Some(field) = marked.next() else { return Ok(()) };
    let float = find_type(&field.ty, |name| name == "f32" || name == "f64");
    let (span, fault) = if let Some(span) = marked.next().and_then(|second| second.options.routing)
    {
        (
            span,
            "an entry lies in one partition, so it has one routing field; to route by two values, put them in a tuple",
        )
    } else if let Some(span) = field.options.payload.and(field.options.routing) {
        (
            span,
            "a template cannot match a payload field, so it could not be routed by it; drop `payload`, or route by another field",
        )
    } else if let Some(float) = float {
        (
            float.span(),
            "floats that differ only by rounding would lie in different partitions; route by an integer or a string",
        )
    } else {
        return Ok(());
    };
    Err(Error::new(span, fault))
}

/// The first name of this kind that is a part of the type.
fn find_type(ty: &Type, is_wanted: fn(&str) -> bool) -> Option<&Ident> {
    struct Finder<'a>(fn(&str) -> bool, Option<&'a Ident>);

    impl<'a> Visit<'a> for Finder<'a> {
        fn visit_path_segment(&mut self, segment: &'a PathSegment) {
            if (self.0)(&segment.ident.to_string()) {
                self.1.get_or_insert(&segment.ident);
            }
            visit::visit_path_segment(self, segment);
        }
    }

    let mut finder = Finder(is_wanted, None);
    finder.visit_type(ty);
    finder.1
}

fn has_stable_order(ty: &Type) -> Result<()> {
    // The suffix also finds `FxHashSet` and its like.
    match find_type(ty, |name| name.ends_with("HashSet") || name == "BinaryHeap") {
        Some(set) => Err(Error::new(
            set.span(),
            format!(
                "a `{set}` has no stable order, so equal values would not match; use a `BTreeSet`, or mark the field `#[entry(payload)]`"
            ),
        )),
        None => Ok(()),
    }
}
