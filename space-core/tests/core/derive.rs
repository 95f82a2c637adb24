use std::collections::{HashMap, HashSet};

use space_core::{Entry, Error, RawEntry, RawTemplate, Template, Writable};

#[derive(Clone, Debug, Default, PartialEq, Entry)]
#[entry(name = "shop.Order")]
struct Order {
    customer: String,
    id: u64,
    coupon: Option<String>,
    #[entry(payload)]
    scan: Vec<u8>,
    #[entry(default)]
    rush: bool,
    #[entry(rename = "qty")]
    quantity: u32,
    #[entry(skip)]
    cache: Vec<u32>,
}

fn order() -> Order {
    Order {
        customer: "ada".into(),
        id: 7,
        coupon: Some("x".into()),
        scan: vec![9; 300],
        rush: true,
        quantity: 2,
        cache: vec![1],
    }
}

#[test]
fn an_entry_round_trips_but_for_its_skipped_fields() {
    let raw = order().to_raw().unwrap();
    assert_eq!(Order::from_raw(&raw).unwrap(), Order { cache: vec![], ..order() });
    assert_eq!(
        format!("{raw:?}"),
        r#"shop.Order { customer: "ada", id: 7, coupon: "x", scan: <300 bytes>, rush: true, qty: 2 }"#
    );
}

#[test]
fn a_raw_entry_with_the_same_fields_in_another_order_is_equal() {
    let raw = RawEntry::builder("shop.Order")
        .field("qty", &2)
        .field("rush", &true)
        .payload("scan", &vec![9_u8; 300]);
    let raw = raw.field("coupon", "x").field("id", &7).field("customer", "ada");
    assert_eq!(raw.build().unwrap(), order().to_raw().unwrap());
}

#[test]
fn setters_take_values_references_and_bare_literals() {
    let name = String::from("ada");
    let templates = [
        Order::template().customer("ada").id(7).quantity(2),
        Order::template().customer(&name).coupon("x"),
        Order::template().customer(name.clone()).coupon(Some("x".to_owned())),
        Order::template().id(8).id(7),
    ];
    assert!(templates.iter().all(|template| template.matches(&order())));
    assert_eq!(
        format!("{:?}", templates[0]),
        r#"shop.Order { customer: "ada", id: 7, qty: 2, .. }"#
    );
}

#[test]
fn zero_false_empty_and_none_are_values() {
    let template = Order::template;
    for template in
        [template().id(0), template().rush(false), template().customer(""), template().coupon(None)]
    {
        assert!(template.matches(&Order::default()));
        assert!(!template.matches(&order()));
    }
}

#[test]
fn composite_fields_match_whole_and_canonically() {
    #[derive(Entry)]
    struct Reading {
        labels: HashMap<u32, Option<u8>>,
        level: f64,
    }
    let reading = Reading { labels: (0..50).map(|n| (n, Some(1))).collect(), level: -0.0 };
    let mut labels: HashMap<_, _> = (0..50).rev().map(|n| (n, Some(1))).collect();
    assert!(Reading::template().labels(&labels).level(0.0).matches(&reading));
    labels.insert(3, None);
    assert!(!Reading::template().labels(labels).matches(&reading));
}

#[test]
fn a_payload_field_is_never_matched() {
    let raw = order().to_raw().unwrap();
    assert!(!RawTemplate::any().field("scan", &order().scan).matches(&raw));
    assert!(!RawTemplate::any().field("scan", &None::<u8>).matches(&raw));
    assert!(
        RawTemplate::any()
            .field("qty", &2)
            .field("customer", "ada")
            .field("other", &None::<u8>)
            .matches(&raw)
    );
}

#[test]
fn an_unusable_entry_lists_every_bad_field() {
    let raw = RawEntry::builder("shop.Order")
        .field("customer", &5)
        .field("qty", &u64::MAX)
        .field("scan", &[1])
        .build()
        .unwrap();
    let Err(Error::Unusable(unusable)) = Order::from_raw(&raw) else { panic!("it decoded") };
    assert_eq!(unusable.entry, raw);
    assert_eq!(
        unusable.fields.iter().map(|field| &*field.name).collect::<Vec<_>>(),
        ["customer", "id", "qty"]
    );
}

#[test]
fn a_value_that_cannot_be_stored_names_its_field() {
    #[derive(Entry)]
    struct Nested {
        maybe: Option<Option<u8>>,
    }
    let error = Nested { maybe: Some(None) }.to_raw().unwrap_err();
    assert!(error.to_string().contains("`maybe`"), "{error}");
    assert_eq!(Nested::template().maybe(Some(None)).snapshot().unwrap_err(), error);
}

#[test]
fn a_malformed_raw_entry_is_refused() {
    let builders = [
        RawEntry::builder(""),
        RawEntry::builder("a\nb"),
        RawEntry::builder("x".repeat(256)),
        RawEntry::builder("A").tag(""),
        RawEntry::builder("A").field("x", &1).field("x", &2),
        RawEntry::builder("A").push_encoded("x", false, &[0x18, 0x01]),
    ];
    for builder in builders {
        assert!(matches!(builder.build(), Err(Error::Invalid { .. })));
    }
}

#[test]
fn unusual_structs_derive() {
    #[derive(Debug, PartialEq, Entry)]
    struct Unit;

    #[derive(Debug, Default, PartialEq, Entry, serde::Serialize, serde::Deserialize)]
    struct Odd {
        r#type: u8,
        matches: u8,
        template: u8,
        clone: u8,
        snapshot: u8,
        to_raw: u8,
        default: u8,
        #[cfg(any())]
        absent: NoSuchType,
        #[cfg(test)]
        present: u8,
        next: Option<Box<Self>>,
        #[entry(payload)]
        seen: HashSet<u8>,
    }

    assert_eq!(Unit::from_raw(&Unit.to_raw().unwrap()).unwrap(), Unit);
    assert!(Unit::template().matches(&Unit));
    assert_eq!(Unit::NAME, "Unit");

    let odd = Odd { r#type: 1, matches: 2, next: Some(Box::default()), ..Odd::default() };
    let raw = odd.to_raw().unwrap();
    assert_eq!(raw.get::<u8>("type").unwrap(), 1);
    assert_eq!(Odd::from_raw(&raw).unwrap(), odd);
    let template = Odd::template().r#type(1).matches(2).template(0).clone(0).snapshot(0).present(0);
    assert!(Template::matches(&template, &odd));
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Private;

/// Generated code must not depend on what names mean at the place of use, nor trip strict lints.
#[expect(dead_code, non_camel_case_types)]
#[deny(missing_docs, unused_qualifications, clippy::pedantic, clippy::nursery)]
pub mod hostile {
    struct Result;
    struct Option;
    struct Box;
    struct Some;
    struct Ok;
    struct bool;

    /// A trait.
    #[space_core::entry_trait(fields(is_new: u8))]
    pub trait Marked {}

    /// A struct.
    #[derive(space_core::Entry)]
    #[entry(is(Marked), crate = ::space_core)]
    pub struct Plain {
        is_new: u8,
        #[entry(default)]
        from_where: u8,
        hidden: super::Private,
    }

    impl Marked for Plain {}
}
