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
        .or(options.rename.as_ref().map(LitStr::span))
        .or(options.serialize_with.as_ref().map(Spanned::span));
    match options.skip.and(other) {
        Some(span) => {
            Err(Error::new(span, "a field with `skip` is not stored, so it takes no other option"))
        }
        None => Ok(()),
    }
}

fn has_stable_order(ty: &Type) -> Result<()> {
    struct FindUnordered<'a>(Option<&'a Ident>);

    impl<'a> Visit<'a> for FindUnordered<'a> {
        fn visit_path_segment(&mut self, segment: &'a PathSegment) {
            // The suffix also finds `FxHashSet` and its like.
            if segment.ident.to_string().ends_with("HashSet") || segment.ident == "BinaryHeap" {
                self.0.get_or_insert(&segment.ident);
            }
            visit::visit_path_segment(self, segment);
        }
    }

    let mut finder = FindUnordered(None);
    finder.visit_type(ty);
    match finder.0 {
        Some(set) => Err(Error::new(
            set.span(),
            format!(
                "a `{set}` has no stable order, so equal values would not match; use a `BTreeSet`, or mark the field `#[entry(payload)]`"
            ),
        )),
        None => Ok(()),
    }
}
