//! Generates the impls of `#[derive(Entry)]`.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{DeriveInput, Error};

use crate::attributes::TypeOptions;
use crate::expand_template;
use crate::model::{Common, EntryType};

pub fn expand(EntryType { input, common, warnings }: &EntryType<'_>) -> TokenStream {
    let Common { root, name, .. } = common;
    let (ident, template) = (&input.ident, &common.template);
    let declaration = expand_template::declaration(common, &input.vis, ident);
    let decode = quote!(<#ident as #root::Entry>::from_raw);
    let implementation =
        expand_template::implementation(common, &input.vis, &quote!(#ident), &decode);
    let description = description(common, ident);
    let from_raw = from_raw(common);
    let writes = common.stored().map(|field| {
        let (ident, constant) = (&field.ident, field.constant());
        quote!(__writer.write(&#constant, &self.#ident)?;)
    });
    // A trait's template encodes a value as its type would.
    let has_fields =
        common.matched().into_iter().filter(|field| !field.options.has_own_codec()).map(|field| {
            let (hash, ty) = (field.name_hash(), &field.ty);
            quote!(impl #root::__private::HasField<#hash, #ty> for #ident {})
        });
    quote! {
        #declaration
        #warnings

        const _: () = {
            #description
            #implementation
            #(#has_fields)*

            #[automatically_derived]
            impl #root::Writable for #ident {
                fn to_raw(&self) -> ::core::result::Result<#root::RawEntry, #root::Error> {
                    __DESCRIPTION.encode(|__writer| {
                        #(#writes)*
                        ::core::result::Result::Ok(())
                    })
                }
            }

            #[automatically_derived]
            impl #root::Entry for #ident {
                const NAME: &'static ::core::primitive::str = #name;

                type Template = #template;

                fn template() -> #template {
                    #template(__DESCRIPTION.template())
                }

                fn from_raw(__entry: &#root::RawEntry) -> ::core::result::Result<Self, #root::Error> {
                    #from_raw
                }
            }
        };
    }
}

fn description(common: &Common, ident: &syn::Ident) -> TokenStream {
    let Common { root, name, supertypes, .. } = common;
    let collect = supertypes.iter().map(|supertype| {
        quote_spanned! {supertype.span()=>
            <dyn #supertype as #root::__private::SupertypeOf<#ident>>::collect(&mut __found);
        }
    });
    let registration = (!supertypes.is_empty()).then(|| {
        quote!(#root::__private::inventory::submit!(#root::__private::Subtype::new::<#ident>(__supertypes));)
    });
    let stored = common.stored().map(|field| {
        let (name, payload) = (&field.name, field.options.payload.is_some());
        quote!((#name, #payload))
    });
    let matched = common.matched().into_iter().map(|field| &field.name);
    let routing = match common.routing().next().map(|field| &field.name) {
        Some(name) => quote!(::core::option::Option::Some(#name)),
        None => quote!(::core::option::Option::None),
    };
    quote! {
        fn __supertypes() -> #root::__private::Supertypes {
            let mut __found = <#root::__private::Supertypes as ::core::default::Default>::default();
            #(#collect)*
            __found
        }

        #registration

        static __DESCRIPTION: ::std::sync::LazyLock<#root::__private::Description> =
            ::std::sync::LazyLock::new(|| {
                #root::__private::Description::new(#name, &__supertypes(), &[#(#stored),*], &[#(#matched),*], #routing)
            });
    }
}

/// Reads every field before giving up, so that the error lists all the bad ones.
fn from_raw(common: &Common) -> TokenStream {
    let root = &common.root;
    let idents = common.stored().map(|field| &field.ident);
    let constants = common.stored().map(|field| field.constant());
    let values: Vec<_> = (0..common.stored().count())
        .map(|n| format_ident!("__value{n}", span = Span::call_site()))
        .collect();
    let skipped = common.fields.iter().filter(|field| field.options.skip.is_some()).map(|field| {
        let (ident, fallback) = (&field.ident, field.fallback());
        quote!(#ident: #fallback)
    });
    quote! {
        let mut __reader = #root::__private::FieldReader::new(__entry);
        #[allow(unreachable_patterns, reason = "a struct may have no stored field")]
        match (#(__reader.read(&#constants),)*) {
            (#(::core::option::Option::Some(#values),)*) => {
                ::core::result::Result::Ok(Self { #(#idents: #values,)* #(#skipped,)* })
            }
            _ => ::core::result::Result::Err(__reader.into_error()),
        }
    }
}

/// The error, and impls that keep each use of the type from failing as well.
pub fn fallback(input: &DeriveInput, error: &Error) -> TokenStream {
    let error = error.to_compile_error();
    if !input.generics.params.is_empty() {
        return error;
    }
    let ident = &input.ident;
    let template = TypeOptions::of_struct(&input.attrs).ok().and_then(|options| options.template);
    let common = Common::new(ident, TypeOptions { template, ..TypeOptions::default() }, Vec::new());
    let (root, template) = (&common.root, &common.template);
    let declaration = expand_template::declaration(&common, &input.vis, ident);
    let decode = quote!(<#ident as #root::Entry>::from_raw);
    let implementation =
        expand_template::implementation(&common, &input.vis, &quote!(#ident), &decode);
    let setters = match &input.data {
        syn::Data::Struct(data) => {
            data.fields.iter().filter_map(|field| field.ident.as_ref()).collect()
        }
        _ => Vec::new(),
    };
    quote! {
        #error
        #declaration
        #implementation

        impl #template {
            #(pub fn #setters<T>(self, _: T) -> Self { self })*
        }

        impl #root::Writable for #ident {
            fn to_raw(&self) -> ::core::result::Result<#root::RawEntry, #root::Error> {
                ::core::unreachable!()
            }
        }

        impl #root::Entry for #ident {
            const NAME: &'static ::core::primitive::str = "";
            type Template = #template;

            fn template() -> #template {
                ::core::unreachable!()
            }

            fn from_raw(_: &#root::RawEntry) -> ::core::result::Result<Self, #root::Error> {
                ::core::unreachable!()
            }
        }
    }
}
