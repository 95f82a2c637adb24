//! Parses what users write in `#[entry(..)]` and `#[entry_trait(..)]`.

use proc_macro2::{Span, TokenStream};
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
}

impl TypeOptions {
    pub fn of_struct(attributes: &[Attribute]) -> Result<Self> {
        let mut options = Self::default();
        for_each_option(attributes, |option| {
            options.parse_shared(&option, "unknown option; a struct takes `name`, `is` and `crate`")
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
    pub rename: Option<LitStr>,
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
                    Some("rename") => {
                        return set_once(&mut options.rename, option.value()?.parse()?, &option);
                    }
                    _ => return Err(option.error(
                        "unknown option; a field takes `payload`, `default`, `rename` and `skip`",
                    )),
                };
            if !option.input.is_empty() && !option.input.peek(Token![,]) {
                return Err(option.error("this option takes no value"));
            }
            set_once(flag, option.path.span(), &option)
        })?;
        Ok(options)
    }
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
