//! Parses what users write in `#[entry(..)]` and `#[entry_trait(..)]`.

use proc_macro2::{Span, TokenStream};
use quote::quote_spanned;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Attribute, Ident, LitStr, Path, Result, Token, Type, parenthesized};

/// The options of a struct or a trait.
#[derive(Default)]
pub struct TypeOptions {
    pub name: Option<LitStr>,
    pub supertypes: Vec<Path>,
    pub fields: Vec<(Ident, Type)>,
    pub crate_path: Option<Path>,
    pub template: Option<Ident>,
    pub serde: Option<SerdePolicy>,
}

/// What a struct has said of its serde attributes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SerdePolicy {
    Follow,
    Ignore,
}

impl TypeOptions {
    pub fn of_struct(attributes: &[Attribute]) -> Result<Self> {
        let mut options = Self::default();
        for_each_option(attributes, |option| {
            let policy = match option.path.get_ident().map(Ident::to_string).as_deref() {
                Some("serde") => SerdePolicy::Follow,
                Some("ignore_serde") => SerdePolicy::Ignore,
                Some("template") => return set_once(&mut options.template, option.value()?.parse()?, &option),
                _ => return options.parse_shared(&option, "unknown option; a struct takes `name`, `is`, `template`, `serde`, `ignore_serde` and `crate`"),
            };
            match options.serde.replace(policy) {
                Some(_) => Err(option.error("give one of `serde` and `ignore_serde`, once")),
                None => takes_no_value(&option),
            }
        })?;
        Ok(options)
    }

    pub fn of_trait(arguments: TokenStream) -> Result<Self> {
        let mut options = Self::default();
        syn::meta::parser(|option| {
            if option.path.is_ident("fields") {
                options.fields.extend(list(option.input, name_and_type)?);
                return Ok(());
            }
            options.parse_shared(
                &option,
                "unknown option; a trait takes `name`, `is`, `fields` and `crate`",
            )
        })
        .parse2(arguments)?;
        Ok(options)
    }

    fn parse_shared(&mut self, option: &ParseNestedMeta<'_>, unknown: &str) -> Result<()> {
        if option.path.is_ident("name") {
            set_once(&mut self.name, option.value()?.parse()?, option)
        } else if option.path.is_ident("crate") {
            set_once(&mut self.crate_path, option.value()?.parse()?, option)
        } else if option.path.is_ident("is") {
            self.supertypes.extend(list(option.input, Path::parse)?);
            Ok(())
        } else {
            Err(option.error(unknown))
        }
    }
}

/// The options of a field. A flag keeps its span, for errors.
#[derive(Default)]
pub struct FieldOptions {
    pub payload: Option<Span>,
    pub default: Option<Span>,
    pub skip: Option<Span>,
    pub routing: Option<Span>,
    pub rename: Option<LitStr>,
    /// Gives the value of a field that is skipped or lacking, in place of `Default::default()`.
    pub fallback: Option<TokenStream>,
    pub serialize_with: Option<TokenStream>,
    pub deserialize_with: Option<TokenStream>,
}

impl FieldOptions {
    pub fn parse(attributes: &[Attribute]) -> Result<Self> {
        let mut options = Self::default();
        for_each_option(attributes, |option| {
            let flag =
                match option.path.get_ident().map(Ident::to_string).as_deref() {
                    Some("payload") => &mut options.payload,
                    Some("default") => &mut options.default,
                    Some("skip") => &mut options.skip,
                    Some("routing") => &mut options.routing,
                    Some("rename") => {
                        return set_once(&mut options.rename, option.value()?.parse()?, &option);
                    }
                    Some("with") => {
                        let module: Path = option.value()?.parse().map_err(|_| option.error("name the module without quotes, as in `with = my_module`"))?;
                        options.deserialize_with = Some(quote_spanned!(module.span()=> #module::deserialize));
                        return set_once(&mut options.serialize_with, quote_spanned!(module.span()=> #module::serialize), &option);
                    }
                    _ => return Err(option.error( "unknown option; a field takes `payload`, `default`, `rename`, `with`, `routing` and `skip`",
                    )),
                };
            takes_no_value(&option)?;
            set_once(flag, option.path.span(), &option)
        })?;
        Ok(options)
    }

    pub fn has_own_codec(&self) -> bool {
        self.serialize_with.is_some() || self.deserialize_with.is_some()
    }
}

fn takes_no_value(option: &ParseNestedMeta<'_>) -> Result<()> {
    let has_ended = option.input.is_empty() || option.input.peek(Token![,]);
    if has_ended { Ok(()) } else { Err(option.error("this option takes no value")) }
}

fn for_each_option(
    attributes: &[Attribute],
    mut parse: impl FnMut(ParseNestedMeta<'_>) -> Result<()>,
) -> Result<()> {
    (attributes.iter())
        .filter(|attribute| attribute.path().is_ident("entry"))
        .try_for_each(|attribute| attribute.parse_nested_meta(&mut parse))
}

fn set_once<T>(slot: &mut Option<T>, value: T, option: &ParseNestedMeta<'_>) -> Result<()> {
    match slot.replace(value) {
        Some(_) => Err(option.error("this option is given twice")),
        None => Ok(()),
    }
}

fn list<T>(input: ParseStream<'_>, item: fn(ParseStream<'_>) -> Result<T>) -> Result<Vec<T>> {
    let items;
    parenthesized!(items in input);
    Ok(items.parse_terminated(item, Token![,])?.into_iter().collect())
}

fn name_and_type(input: ParseStream<'_>) -> Result<(Ident, Type)> {
    let name = input.parse()?;
    input.parse::<Token![:]>()?;
    Ok((name, input.parse()?))
}
