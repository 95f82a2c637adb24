//! What the macros know of a struct or trait once its attributes are read.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::visit_mut::VisitMut;
use syn::{Data, DeriveInput, Error, Fields, Ident, ItemTrait, LitStr, Path, Result, Type};

use crate::attributes::{FieldOptions, TypeOptions};
use crate::serde_attributes::SerdeAttributes;

pub struct EntryType<'a> {
    pub input: &'a DeriveInput,
    pub common: Common,
    pub warnings: TokenStream,
}

pub struct EntryTrait<'a> {
    pub item: &'a ItemTrait,
    pub common: Common,
}

/// What entry types and entry traits both have.
pub struct Common {
    /// The path of `space_core`, or of `space_client`, which re-exports it.
    pub root: TokenStream,
    pub name: LitStr,
    pub template: Ident,
    pub supertypes: Vec<Path>,
    pub fields: Vec<Field>,
}

pub struct Field {
    pub ident: Ident,
    pub ty: Type,
    /// The name in the space.
    pub name: LitStr,
    pub options: FieldOptions,
}

impl<'a> EntryType<'a> {
    pub fn parse(input: &'a DeriveInput) -> Result<Self> {
        let fields = match &input.data {
            Data::Struct(data) => &data.fields,
            Data::Enum(data) => {
                let advice = "an entry is a struct; put this enum in a field of one, or make each variant a struct with a common `#[entry_trait]`";
                return Err(Error::new(data.enum_token.span, advice));
            }
            Data::Union(data) => {
                return Err(Error::new(data.union_token.span, "an entry is a struct"));
            }
        };
        if let Fields::Unnamed(fields) = fields {
            return Err(Error::new_spanned(
                fields,
                "an entry's fields are matched by name; give them names",
            ));
        }
        let mut options = TypeOptions::of_struct(&input.attrs)?;
        let mut serde = SerdeAttributes::of_struct(input, &mut options)?;
        let fields = (fields.iter())
            .filter_map(|field| Some((field.ident.clone()?, field)))
            .map(|(ident, field)| {
                let mut ty = field.ty.clone();
                SpellOutSelf(&input.ident).visit_type_mut(&mut ty);
                let mut options = FieldOptions::parse(&field.attrs)?;
                serde.read_field(&ident, &field.attrs, &mut options)?;
                Ok(Field::new(ident, ty, options))
            })
            .collect::<Result<_>>()?;
        Ok(Self {
            input,
            common: Common::new(&input.ident, options, fields),
            warnings: serde.into_warnings(),
        })
    }
}

impl<'a> EntryTrait<'a> {
    pub fn parse(arguments: TokenStream, item: &'a ItemTrait) -> Result<Self> {
        let mut options = TypeOptions::of_trait(arguments)?;
        let fields = options
            .fields
            .drain(..)
            .map(|(ident, ty)| Field::new(ident, ty, FieldOptions::default()))
            .collect();
        Ok(Self { item, common: Common::new(&item.ident, options, fields) })
    }
}

impl Common {
    pub fn new(ident: &Ident, options: TypeOptions, fields: Vec<Field>) -> Self {
        Self {
            root: options.crate_path.map_or_else(find_root, ToTokens::into_token_stream),
            name: options.name.unwrap_or_else(|| bare_name(ident)),
            template: options
                .template
                .unwrap_or_else(|| format_ident!("{}Template", ident.unraw(), span = ident.span())),
            supertypes: options.supertypes,
            fields,
        }
    }

    pub fn stored(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.options.skip.is_none())
    }

    pub fn routing(&self) -> impl Iterator<Item = &Field> {
        self.fields.iter().filter(|field| field.options.routing.is_some())
    }

    /// The fields that have setters, in the order of a selector: ascending by name.
    pub fn matched(&self) -> Vec<&Field> {
        let mut matched: Vec<_> =
            self.stored().filter(|field| field.options.payload.is_none()).collect();
        matched.sort_by_key(|field| field.name.value());
        matched
    }
}

impl Field {
    fn new(ident: Ident, ty: Type, options: FieldOptions) -> Self {
        let name = options.rename.clone().unwrap_or_else(|| bare_name(&ident));
        Self { ident, ty, name, options }
    }

    /// The generated constant that holds this field's name and codec.
    pub fn constant(&self) -> Ident {
        format_ident!("__FIELD_{}", self.ident.unraw(), span = Span::call_site())
    }

    /// Its value when it is skipped, or an entry lacks it.
    pub fn fallback(&self) -> TokenStream {
        let ty = &self.ty;
        let default = || quote_spanned!(ty.span()=> <#ty as ::core::default::Default>::default());
        self.options.fallback.clone().unwrap_or_else(default)
    }

    /// Stands for the field's name in a trait bound, where a string cannot (FNV-1a).
    pub fn name_hash(&self) -> u64 {
        let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
        self.name.value().bytes().fold(0xcbf2_9ce4_8422_2325, step)
    }
}

/// Fields' types are repeated in places where `Self` means something else.
struct SpellOutSelf<'a>(&'a Ident);

impl VisitMut for SpellOutSelf<'_> {
    fn visit_ident_mut(&mut self, ident: &mut Ident) {
        if ident == "Self" {
            ident.clone_from(self.0);
        }
    }
}

fn bare_name(ident: &Ident) -> LitStr {
    LitStr::new(&ident.unraw().to_string(), ident.span())
}

/// `space-core` comes first: a crate of entry types may have the client only for its tests.
fn find_root() -> TokenStream {
    let found = ["space-core", "space-client"].into_iter().find_map(|package| {
        Some(match crate_name(package).ok()? {
            FoundCrate::Itself => package.replace('-', "_"),
            FoundCrate::Name(name) => name,
        })
    });
    let name = Ident::new(found.as_deref().unwrap_or("space_client"), Span::call_site());
    quote!(::#name)
}
