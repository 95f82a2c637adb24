//! What becomes of the serde attributes of an entry's struct. The derive stores each field by itself,
//! so by default they do nothing, which their author rarely expects.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{
    Attribute, DeriveInput, Error, Expr, ExprLit, ExprPath, Ident, Lit, LitStr, Meta, Result, Token,
};

use crate::attributes::{FieldOptions, SerdePolicy, TypeOptions};

/// Reads a struct's serde attributes, and then those of each field.
pub struct SerdeAttributes<'a> {
    of: &'a Ident,
    policy: Option<SerdePolicy>,
    rename_all: Option<Setting>,
    /// Makes a whole struct, from which lacking fields are taken.
    default: Option<TokenStream>,
    warnings: Vec<(Span, String)>,
}

/// One item of a `#[serde(..)]`.
struct Setting {
    key: String,
    meta: Meta,
}

impl Setting {
    fn all(attributes: &[Attribute]) -> impl Iterator<Item = Self> {
        let lists = attributes.iter().filter(|attribute| attribute.path().is_ident("serde"));
        // What does not parse is serde's to report.
        let items = lists
            .flat_map(|list| list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated));
        items
            .flatten()
            .filter_map(|meta| Some(Self { key: meta.path().get_ident()?.to_string(), meta }))
    }

    fn span(&self) -> Span {
        self.meta.path().span()
    }

    fn text(&self) -> Option<&LitStr> {
        match &self.meta.require_name_value().ok()?.value {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text),
            _ => None,
        }
    }

    fn function(&self) -> Option<ExprPath> {
        self.text()?.parse().ok()
    }
}

impl<'a> SerdeAttributes<'a> {
    pub fn of_struct(input: &'a DeriveInput, options: &mut TypeOptions) -> Result<Self> {
        let mut this = Self {
            of: &input.ident,
            policy: options.serde,
            rename_all: None,
            default: None,
            warnings: Vec::new(),
        };
        for setting in this.settings(&input.attrs) {
            match (&*setting.key, setting.text()) {
                ("rename", _) if options.name.is_some() => {}
                ("rename", Some(name)) => {
                    let advice = format!(
                        "the type's name in the space is `{}`; write `#[entry(name = {:?})]`",
                        this.of,
                        name.value()
                    );
                    if *this.of != name.value() && this.follows(&setting, advice) {
                        options.name = Some(name.clone());
                    }
                }
                ("rename_all", Some(_)) => this.rename_all = Some(setting),
                ("default", _) => {
                    let advice = "an entry that lacks a field does not decode; write `#[entry(default)]` on each such field";
                    let of = this.of;
                    let whole = setting.function().map_or(
                        quote!(<#of as ::core::default::Default>::default()),
                        |function| quote!(#function()),
                    );
                    this.default = this.follows(&setting, advice).then_some(whole);
                }
                ("rename" | "rename_all", None) => this.cannot_follow(&setting, ONE_NAME)?,
                ("transparent" | "from" | "try_from" | "into" | "tag" | "remote", _) => this
                    .cannot_follow(
                        &setting,
                        "an entry is stored as its own fields, each by its name",
                    )?,
                _ => {}
            }
        }
        Ok(this)
    }

    /// Adds to a field's options. What `#[entry(..)]` has said stands.
    pub fn read_field(
        &mut self,
        ident: &Ident,
        attributes: &[Attribute],
        options: &mut FieldOptions,
    ) -> Result<()> {
        let settings = self.settings(attributes);
        let find = |key: &str| settings.iter().find(|setting| setting.key == key);
        let default =
            find("default").map(|default| default.function().map(|function| quote!(#function())));
        let of_struct = self.default.as_ref().map(|whole| Some(quote!(#whole.#ident)));
        let (has_default, fallback) =
            default.or(of_struct).map_or((false, None), |fallback| (true, fallback));
        let skip = find("skip")
            .or(find("skip_serializing").filter(|_| find("skip_deserializing").is_some()));
        if options.skip.is_some() {
            return Ok(());
        } else if let Some(skip) = skip {
            if self.follows(skip, format!("`{ident}` IS stored, and whoever can read the space sees it; write `#[entry(skip)]`")) {
                *options = FieldOptions { skip: Some(skip.span()), fallback, ..FieldOptions::default() };
            }
            return Ok(());
        }
        if has_default && options.default.is_none() {
            (options.default, options.fallback) = (Some(ident.span()), fallback);
        }
        let (has_own_name, has_own_codec) = (options.rename.is_some(), options.has_own_codec());
        for setting in &settings {
            match (&*setting.key, setting.text()) {
                ("rename", _) if has_own_name => {}
                ("rename", Some(name)) => self.rename(setting, ident, name.clone(), options),
                ("rename" | "alias", _) => self.cannot_follow(setting, ONE_NAME)?,
                ("with" | "serialize_with" | "deserialize_with", _) if !has_own_codec => self.set_codec(setting, options),
                // Storing these all the same changes nothing for whoever reads them.
                ("skip_serializing_if", Some(test)) if ["is_none", "is_empty"].iter().any(|name| test.value().ends_with(name)) => {}
                ("skip_serializing" | "skip_deserializing" | "skip_serializing_if", _) => {
                    self.cannot_follow(setting, format!("`{ident}` IS stored and read back, always; to leave it out, write `#[entry(skip)]`"))?
                }
                ("flatten", _) => self.cannot_follow(setting, format!("`{ident}` is stored as one field, and its own fields cannot be matched; move them into this struct"))?,
                _ => {}
            }
        }
        if !has_own_name
            && find("rename").is_none()
            && let Some(all) = self.rename_all.take()
        {
            let rule = all.text().map(LitStr::value).unwrap_or_default();
            let warnings = self.warnings.len();
            self.rename(
                &all,
                ident,
                LitStr::new(&renamed(&ident.unraw().to_string(), &rule), ident.span()),
                options,
            );
            // One warning is enough.
            self.rename_all = (self.warnings.len() == warnings).then_some(all);
        }
        Ok(())
    }

    fn rename(
        &mut self,
        setting: &Setting,
        ident: &Ident,
        name: LitStr,
        options: &mut FieldOptions,
    ) {
        let advice = format!(
            "the field is stored as `{}`; write `#[entry(rename = {:?})]` on it",
            ident.unraw(),
            name.value()
        );
        if ident.unraw() != name.value() && self.follows(setting, advice) {
            options.rename = Some(name);
        }
    }

    fn set_codec(&mut self, setting: &Setting, options: &mut FieldOptions) {
        let advice =
            "the field is stored as its type would be by itself; write `#[entry(with = module)]`";
        let Some(path) = setting.function().filter(|_| self.follows(setting, advice)) else {
            return;
        };
        match &*setting.key {
            "serialize_with" => options.serialize_with = Some(quote!(#path)),
            "deserialize_with" => options.deserialize_with = Some(quote!(#path)),
            _ => {
                (options.serialize_with, options.deserialize_with) =
                    (Some(quote!(#path::serialize)), Some(quote!(#path::deserialize)))
            }
        }
    }

    fn settings(&self, attributes: &[Attribute]) -> Vec<Setting> {
        Setting::all(attributes).filter(|_| self.policy != Some(SerdePolicy::Ignore)).collect()
    }

    /// Whether to follow a setting that can be. If not, this warns of it.
    fn follows(&mut self, setting: &Setting, advice: impl AsRef<str>) -> bool {
        if self.policy.is_none() {
            self.warn(
                setting,
                format!(
                    "{}. On the struct, `#[entry(serde)]` follows such attributes, and",
                    advice.as_ref()
                ),
            );
        }
        self.policy.is_some()
    }

    fn cannot_follow(&mut self, setting: &Setting, cause: impl AsRef<str>) -> Result<()> {
        let (key, cause) = (&setting.key, cause.as_ref());
        if self.policy.is_some() {
            return Err(Error::new(
                setting.span(),
                format!("`#[entry(serde)]` cannot follow `#[serde({key})]`: {cause}"),
            ));
        }
        self.warn(setting, format!("{cause}. On the struct,"));
        Ok(())
    }

    fn warn(&mut self, setting: &Setting, text: String) {
        let text = format!(
            "`#[derive(Entry)]` ignores `#[serde({})]`: {text} `#[entry(ignore_serde)]` silences this",
            setting.key
        );
        self.warnings.push((setting.span(), text));
    }

    /// A deprecation is the only warning that a macro can give on stable Rust.
    pub fn into_warnings(self) -> TokenStream {
        let warning = |(span, text): (Span, String)| {
            let name = format_ident!("ignored_serde_attribute", span = span);
            let usage = quote_spanned!(span=> #name());
            quote! {
                const _: () = {
                    #[deprecated(note = #text)]
                    const fn #name() {}
                    #usage
                };
            }
        };
        self.warnings.into_iter().map(warning).collect()
    }
}

const ONE_NAME: &str = "a type or a field has one name in the space, for writing and for reading";

/// A field's name under one of serde's `rename_all` rules.
fn renamed(name: &str, rule: &str) -> String {
    let pascal = || {
        name.split('_').map(|word| with_first(word, char::to_ascii_uppercase)).collect::<String>()
    };
    match rule {
        "UPPERCASE" | "SCREAMING_SNAKE_CASE" => name.to_ascii_uppercase(),
        "PascalCase" => pascal(),
        "camelCase" => with_first(&pascal(), char::to_ascii_lowercase),
        "kebab-case" => name.replace('_', "-"),
        "SCREAMING-KEBAB-CASE" => name.to_ascii_uppercase().replace('_', "-"),
        _ => name.to_owned(),
    }
}

fn with_first(word: &str, change: fn(&char) -> char) -> String {
    let mut letters = word.chars();
    letters.next().as_ref().map(change).into_iter().chain(letters).collect()
}
