//! Generates a template type, for a struct or for a trait.

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{Ident, Visibility};

use crate::model::{Common, Field};

/// The struct itself, which goes beside the user's item.
pub fn declaration(common: &Common, visibility: &Visibility, of: &Ident) -> TokenStream {
    let root = &common.root;
    let template = &common.template;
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
    output: &TokenStream,
    decode: &TokenStream,
) -> TokenStream {
    let root = &common.root;
    let template = &common.template;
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
    let (default, codec) = (field.fallback(), codec(root, field));
    let default = match field.options.default {
        Some(_) => quote!(::core::option::Option::Some(|| #default)),
        None => quote!(::core::option::Option::None),
    };
    let is_own = field.options.has_own_codec().then(|| quote!(.with_own_codec()));
    quote! {
        #[allow(non_upper_case_globals, clippy::redundant_closure)]
        const #constant: #root::__private::Field<#ty> = #root::__private::Field::new(#name, #codec, #default) #is_own;
    }
}

/// A field's encoder and decoder. Its own functions need a type to stand in, since they are generic.
fn codec(root: &TokenStream, Field { ty, options, .. }: &Field) -> TokenStream {
    if !options.has_own_codec() {
        return quote!(<#ty as #root::__private::FieldType>::CODEC);
    }
    let serde = quote!(#root::__private::serde);
    let encode = options.serialize_with.as_ref().map_or(quote!(#root::__private::encode_owned), |serialize| {
        quote! {
            |__value, __out| {
                struct __With<'a>(&'a #ty);

                impl #serde::Serialize for __With<'_> {
                    fn serialize<__S: #serde::Serializer>(&self, __serializer: __S) -> ::core::result::Result<__S::Ok, __S::Error> {
                        #serialize(self.0, __serializer)
                    }
                }

                #root::__private::encode(&__With(__value), __out)
            }
        }
    });
    let decode = options.deserialize_with.as_ref().map_or(quote!(#root::__private::decode), |deserialize| {
        quote! {
            |__encoded| {
                struct __With(#ty);

                impl<'de> #serde::Deserialize<'de> for __With {
                    fn deserialize<__D: #serde::Deserializer<'de>>(__deserializer: __D) -> ::core::result::Result<Self, __D::Error> {
                        #deserialize(__deserializer).map(Self)
                    }
                }

                #root::__private::decode::<__With>(__encoded).map(|__with| __with.0)
            }
        }
    });
    quote!((#encode, #decode))
}
