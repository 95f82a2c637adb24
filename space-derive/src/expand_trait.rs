//! Generates the items of `#[entry_trait]`.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{Error, Ident, ItemTrait, TraitItem, parse_quote};

use crate::attributes::TypeOptions;
use crate::expand_template;
use crate::model::{Common, EntryTrait};

pub fn expand(EntryTrait { item, common }: &EntryTrait<'_>) -> TokenStream {
    let Common { root, name, .. } = common;
    let (ident, visibility, template) = (&item.ident, &item.vis, &common.template);
    let mut bounded = (*item).clone();
    bounded.colon_token.get_or_insert_default();
    bounded.supertraits.extend::<[syn::TypeParamBound; 4]>([
        parse_quote!(#root::Writable),
        parse_quote!(::core::any::Any),
        parse_quote!(::core::marker::Send),
        parse_quote!(::core::marker::Sync),
    ]);
    let declaration = expand_template::declaration(common, visibility, ident);
    let output = quote!(::std::boxed::Box<dyn #ident>);
    let implementation =
        expand_template::implementation(common, visibility, &output, &quote!(__SUBTYPES.decode));
    let matched = common.matched().into_iter().map(|field| &field.name);
    let supertype = supertype_impl(common, ident);
    let downcasts = downcasts(item);
    quote! {
        #bounded
        #declaration

        const _: () = {
            static __SUBTYPES: ::std::sync::LazyLock<#root::__private::Subtypes<dyn #ident>> =
                ::std::sync::LazyLock::new(|| #root::__private::Subtypes::new(#name, &[#(#matched),*]));

            #implementation
            #supertype

            #[allow(dead_code, reason = "a program may use any of these or none")]
            impl dyn #ident {
                /// A template for every subtype that this program links.
                #visibility fn template() -> #template {
                    #template(__SUBTYPES.template())
                }

                #downcasts
            }
        };
    }
}

/// Each field gets a trait of its own, so that the error for a missing one can name it.
fn supertype_impl(common: &Common, ident: &Ident) -> TokenStream {
    let Common { root, name, supertypes, fields, .. } = common;
    let checks: Vec<_> =
        fields.iter().map(|field| format_ident!("__HasField_{}", field.ident.unraw())).collect();
    let definitions = fields.iter().zip(&checks).map(|(field, check)| {
        let (hash, ty) = (field.name_hash(), &field.ty);
        let spelled =
            ty.to_token_stream().to_string().replace(' ', "").replace('{', "{{").replace('}', "}}");
        let message = format!(
            "`{{Self}}` needs the field `{}: {spelled}` to be a subtype of `{ident}`",
            field.name.value()
        );
        quote! {
            #[allow(non_camel_case_types)]
            #[diagnostic::on_unimplemented(
                message = #message,
                label = "the field is missing or has another type",
                note = "it must be stored under that name, without `payload`, `with` or `skip`"
            )]
            pub trait #check {}

            #[diagnostic::do_not_recommend]
            impl<__E: #root::__private::HasField<#hash, #ty>> #check for __E {}
        }
    });
    quote! {
        #(#definitions)*

        impl<__E> #root::__private::SupertypeOf<__E> for dyn #ident
        where
            __E: #root::Entry + #ident #(+ #checks)*,
            #(dyn #supertypes: #root::__private::SupertypeOf<__E>,)*
        {
            fn collect(__found: &mut #root::__private::Supertypes) {
                let __new = __found.add::<dyn #ident>(#name, |__entry| {
                    ::core::result::Result::Ok(::std::boxed::Box::new(<__E as #root::Entry>::from_raw(__entry)?))
                });
                if __new {
                    #(<dyn #supertypes as #root::__private::SupertypeOf<__E>>::collect(__found);)*
                }
            }
        }
    }
}

/// The helpers whose names the trait does not use for methods of its own.
fn downcasts(item: &ItemTrait) -> TokenStream {
    let (ident, visibility) = (&item.ident, &item.vis);
    let any = quote!(dyn ::core::any::Any);
    let helpers = [
        (
            "is",
            quote! {
                /// Whether this is a `T`.
                #visibility fn is<T: #ident>(&self) -> ::core::primitive::bool {
                    <#any>::is::<T>(self)
                }
            },
        ),
        (
            "downcast_ref",
            quote! {
                /// This as a `T`, if it is one.
                #visibility fn downcast_ref<T: #ident>(&self) -> ::core::option::Option<&T> {
                    <#any>::downcast_ref(self)
                }
            },
        ),
        (
            "downcast_mut",
            quote! {
                /// This as a `T`, if it is one.
                #visibility fn downcast_mut<T: #ident>(&mut self) -> ::core::option::Option<&mut T> {
                    <#any>::downcast_mut(self)
                }
            },
        ),
        (
            "downcast",
            quote! {
                /// This as a `T`.
                ///
                /// # Errors
                ///
                /// Gives the box back if it holds another type.
                #visibility fn downcast<T: #ident>(
                    self: ::std::boxed::Box<Self>,
                ) -> ::core::result::Result<::std::boxed::Box<T>, ::std::boxed::Box<Self>> {
                    if !<#any>::is::<T>(&*self) {
                        return ::core::result::Result::Err(self);
                    }
                    <::std::boxed::Box<#any>>::downcast(self).map_err(|_| ::core::unreachable!())
                }
            },
        ),
    ];
    let taken = |name: &str| {
        item.items
            .iter()
            .any(|item| matches!(item, TraitItem::Fn(method) if method.sig.ident == name))
    };
    helpers.into_iter().filter(|(name, _)| !taken(name)).map(|(_, helper)| helper).collect()
}

/// The error, and the trait without its options, so that its uses do not fail as well.
pub fn fallback(item: &ItemTrait, error: &Error) -> TokenStream {
    let mut output = error.to_compile_error();
    if item.generics.params.is_empty() {
        let common = Common::new(&item.ident, TypeOptions::default(), Vec::new());
        output.extend(expand(&EntryTrait { item, common }));
    } else {
        item.to_tokens(&mut output);
    }
    output
}
