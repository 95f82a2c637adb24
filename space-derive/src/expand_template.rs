//! Generates a template type, for a struct or for a trait.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Ident, Visibility};

use crate::model::{Common, Field};

pub fn template_ident(of: &Ident) -> Ident {
    format_ident!("{}Template", of.unraw(), span = of.span())
}

/// The struct itself, which goes beside the user's item.
pub fn declaration(common: &Common, visibility: &Visibility, of: &Ident) -> TokenStream {
    let root = &common.root;
    let template = template_ident(of);
    let doc = format!("A template for [`{}`]. A field that is not set is a wildcard.", of.unraw());
    quote! {
        #[doc = #doc]
        #[derive(::core::clone::Clone)]
        #[must_use]
        #[allow(dead_code, reason = "a type may only ever be written")]
        #visibility struct #template(#root::RawTemplate);
    }
}

/// Its setters and impls, and a constant for each field. `decode` makes an `output` of a raw entry.
pub fn implementation(
    common: &Common,
    visibility: &Visibility,
    of: &Ident,
    output: &TokenStream,
    decode: &TokenStream,
) -> TokenStream {
    let root = &common.root;
    let template = template_ident(of);
    let constants = common.stored().map(|field| constant(root, field));
    let setters = (0_u16..).zip(common.matched()).map(|(position, field)| {
        let (ident, ty, constant) = (&field.ident, &field.ty, field.constant());
        let doc = format!(
            "Matches only entries whose `{}` has this value, or lies in this range.",
            ident.unraw()
        );
        quote! {
            #[doc = #doc]
            #visibility fn #ident(self, __value: impl #root::Match<#ty>) -> Self {
                Self(#constant.require(self.0, #position, __value))
            }
        }
    });
    quote! {
        #(#constants)*

        // Users name the setters, and lints about names do not know that.
        #[allow(dead_code, non_snake_case, private_bounds, clippy::all, clippy::pedantic)]
        impl #template {
            #(#setters)*
        }

        #[automatically_derived]
        impl #root::Template for #template {
            type Output = #output;

            fn matches(&self, __entry: &#output) -> ::core::primitive::bool {
                #root::__private::matches_locally(&self.0, __entry)
            }

            fn __encode(&self) -> ::core::result::Result<#root::__private::EncodedTemplate, #root::Error> {
                #root::Template::__encode(&self.0)
            }

            fn __decode(__entry: #root::RawEntry) -> ::core::result::Result<#output, #root::Error> {
                #decode(&__entry)
            }
        }

        #[automatically_derived]
        impl ::core::fmt::Debug for #template {
            fn fmt(&self, __formatter: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                ::core::fmt::Debug::fmt(&self.0, __formatter)
            }
        }
    }
}

fn constant(root: &TokenStream, field: &Field) -> TokenStream {
    let (ty, name, constant) = (&field.ty, &field.name, field.constant());
    let default = match field.options.default {
        Some(_) => {
            quote_spanned!(ty.span()=> ::core::option::Option::Some(<#ty as ::core::default::Default>::default))
        }
        None => quote!(::core::option::Option::None),
    };
    quote! {
        #[allow(non_upper_case_globals)]
        const #constant: #root::__private::Field<#ty> = #root::__private::Field::new(#name, <#ty as #root::__private::FieldType>::CODEC, #default);
    }
}
