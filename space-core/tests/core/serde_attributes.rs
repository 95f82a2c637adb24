//! None of these may warn, which CI's `-D warnings` checks.

use serde::{Deserialize, Serialize};
use space_core::{Entry, RawEntry, Template, Writable};

mod upper {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&text.to_uppercase())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
        String::deserialize(deserializer).map(|text| text.to_lowercase())
    }
}

fn three() -> u8 {
    3
}

fn names(entry: &impl Writable) -> Vec<String> {
    entry.to_raw().unwrap().fields().map(|(name, _)| name.to_owned()).collect()
}

#[test]
fn a_serde_default_lets_older_entries_decode_and_match() {
    #[derive(Debug, PartialEq, Serialize, Deserialize, Entry)]
    #[serde(rename_all = "snake_case", deny_unknown_fields)]
    struct Job {
        #[serde(default)]
        rush: bool,
        #[serde(default = "three")]
        tries: u8,
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(skip, default)]
        #[entry(skip)]
        secret: String,
    }

    let old = RawEntry::builder("Job").build().unwrap();
    assert_eq!(
        Job::from_raw(&old),
        Ok(Job { rush: false, tries: 3, note: None, secret: String::new() })
    );
    let matches = |template: JobTemplate| template.__encode().unwrap().matches(&old);
    assert!(matches(Job::template().tries(3).rush(false)) && !matches(Job::template().tries(0)));
}

#[test]
fn entry_serde_stores_what_serde_would() {
    #[derive(Debug, Default, PartialEq, Serialize, Deserialize, Entry)]
    #[serde(rename = "shop.Order", rename_all = "camelCase", default)]
    #[entry(serde, template = Wanted)]
    struct Order {
        order_id: u64,
        #[serde(rename = "who", with = "upper")]
        customer_name: String,
        #[serde(serialize_with = "upper::serialize")]
        town: String,
        #[serde(skip, default = "three")]
        card_number: u8,
    }

    let order = |town: &str, card_number| Order {
        order_id: 7,
        customer_name: "ada".into(),
        town: town.into(),
        card_number,
    };
    let raw = order("oslo", 9).to_raw().unwrap();
    assert_eq!(
        (raw.type_name(), names(&raw)),
        ("shop.Order", vec!["orderId".into(), "who".into(), "town".into()])
    );
    assert_eq!(
        (raw.get("who"), Order::from_raw(&raw)),
        (Ok("ADA".to_owned()), Ok(order("OSLO", 3)))
    );
    let template: Wanted = Order::template().customer_name("ada").town("o".."p");
    assert!(template.matches(&order("oslo", 0)));
    let empty = RawEntry::builder("shop.Order").build().unwrap();
    assert_eq!(Order::from_raw(&empty), Ok(Order { card_number: 3, ..Order::default() }));
}

#[test]
fn ignore_serde_keeps_every_field_as_it_is() {
    #[derive(Serialize, Deserialize, Entry)]
    #[serde(rename_all = "camelCase")]
    #[entry(ignore_serde)]
    struct Order {
        #[serde(default)]
        order_id: u64,
        #[serde(skip)]
        card_number: u8,
    }

    assert_eq!(names(&Order { order_id: 1, card_number: 2 }), ["order_id", "card_number"]);
    assert!(
        Order::from_raw(&RawEntry::builder("Order").field("card_number", &1).build().unwrap())
            .is_err()
    );
}
