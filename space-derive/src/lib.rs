//! The macros of space, JavaSpaces for Rust. Use them through `space-client` or `space-core`.

mod attributes;
mod expand_entry;
mod expand_template;
mod expand_trait;
mod model;
mod serde_attributes;
mod validate;

use proc_macro::TokenStream;
use syn::{DeriveInput, ItemTrait, parse_macro_input};

/// Makes a struct an entry, and generates its template type: `OrderTemplate` for `Order`.
///
/// The struct has named fields or none, and no generics. Each stored field's type has serde's
/// `Serialize` and `DeserializeOwned`; the struct itself needs neither.
///
/// | On the struct | Meaning |
/// |---|---|
/// | `#[entry(name = "shop.Order")]` | The type's name in the space. By default, the struct's bare name. |
/// | `#[entry(is(Vehicle, Insured))]` | Its entry traits. The traits above those follow. |
/// | `#[entry(template = Name)]` | The name of the template type. |
/// | `#[entry(serde)]` | Follows the struct's `#[serde(..)]` attributes, and refuses those that it cannot. |
/// | `#[entry(ignore_serde)]` | Ignores them all, without a warning. |
/// | `#[entry(crate = path)]` | Where `space_client` or `space_core` is, if it is not a direct dependency. |
///
/// | On a field | Meaning |
/// |---|---|
/// | `#[entry(payload)]` | Stored but never matched. It has no setter. |
/// | `#[entry(default)]` | An entry that lacks the field decodes and matches as `Default::default()`. |
/// | `#[entry(rename = "qty")]` | The field's name in the space. |
/// | `#[entry(routing)]` | In a space with partitions, its value chooses the entry's. One field at most. |
/// | `#[entry(skip)]` | Not stored. It comes back as `Default::default()`. |
/// | `#[entry(with = module)]` | Stored through the module's `serialize` and `deserialize`, as with serde. |
///
/// `#[serde(default)]` on a field counts as `#[entry(default)]`. Any other serde attribute that would
/// change what is stored is ignored with a warning, unless the struct says otherwise.
#[proc_macro_derive(Entry, attributes(entry))]
pub fn derive_entry(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    let entry = model::EntryType::parse(&input).and_then(validate::entry_type);
    match entry {
        Ok(entry) => expand_entry::expand(&entry),
        Err(error) => expand_entry::fallback(&input, &error),
    }
    .into()
}

/// Makes a trait a supertype of entries: `<dyn Asset>::template()` finds a `Box<dyn Asset>`.
///
/// It generates the template type, as in `AssetTemplate`.
/// The trait gains the supertraits `Writable + Any + Send + Sync`, and its objects gain `is`,
/// `downcast_ref`, `downcast_mut` and `downcast`.
///
/// | Argument | Meaning |
/// |---|---|
/// | `name = "fleet.Asset"` | The trait's tag in the space. By default, the trait's bare name. |
/// | `is(Asset, Insured)` | The entry traits above this one. |
/// | `fields(owner: String)` | Fields that every subtype must store, and that its template can match. |
/// | `crate = path` | Where `space_client` or `space_core` is, if it is not a direct dependency. |
#[proc_macro_attribute]
pub fn entry_trait(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let Ok(item) = syn::parse::<ItemTrait>(item.clone()) else {
        let error = syn::Error::new(
            proc_macro2::Span::call_site(),
            "`#[entry_trait]` goes on a trait; for a struct, use `#[derive(Entry)]`",
        );
        return TokenStream::from_iter([error.into_compile_error().into(), item]);
    };
    let entry_trait =
        model::EntryTrait::parse(arguments.into(), &item).and_then(validate::entry_trait);
    match entry_trait {
        Ok(entry_trait) => expand_trait::expand(&entry_trait),
        Err(error) => expand_trait::fallback(&item, &error),
    }
    .into()
}
