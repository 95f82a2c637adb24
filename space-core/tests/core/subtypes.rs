use space_core::{Entry, RawTemplate, Template, Writable, entry_trait};

#[entry_trait(name = "fleet.Asset", fields(owner: String))]
trait Asset {
    fn worth(&self) -> i64;
}

#[entry_trait(is(Asset), fields(owner: String, wheels: u8))]
trait Vehicle: Asset {}

#[entry_trait(is(Asset))]
trait Dwelling: Asset {
    fn is(&self) -> &'static str {
        "a home"
    }
}

#[derive(Debug, PartialEq, Entry)]
#[entry(is(Vehicle, Dwelling))]
struct Camper {
    #[entry(rename = "owner")]
    keeper: String,
    wheels: u8,
}

impl Asset for Camper {
    fn worth(&self) -> i64 {
        self.wheels.into()
    }
}
impl Vehicle for Camper {}
impl Dwelling for Camper {}

#[derive(Debug, Entry)]
#[entry(is(Asset))]
struct Coin {
    owner: String,
}

impl Asset for Coin {
    fn worth(&self) -> i64 {
        1
    }
}

fn camper() -> Camper {
    Camper { keeper: "ada".into(), wheels: 6 }
}

#[test]
fn an_entry_carries_each_tag_of_a_diamond_once() {
    let raw = camper().to_raw().unwrap();
    assert_eq!(raw.tags().collect::<Vec<_>>(), ["Dwelling", "Vehicle", "fleet.Asset"]);
    assert!(RawTemplate::tagged("fleet.Asset").matches(&raw));
}

#[test]
fn a_trait_template_matches_locally_by_the_stored_name() {
    let asset: Box<dyn Asset> = Box::new(camper());
    assert!(<dyn Asset>::template().owner("ada").matches(&asset));
    assert!(!<dyn Asset>::template().owner("bob").matches(&asset));
}

#[test]
fn a_trait_object_downcasts_and_is_writable_again() {
    let mut asset: Box<dyn Asset> = Box::new(camper());
    assert_eq!(asset.to_raw().unwrap(), camper().to_raw().unwrap());
    assert!(asset.is::<Camper>() && asset.downcast_ref::<Coin>().is_none());
    asset.downcast_mut::<Camper>().unwrap().wheels = 4;
    let Err(asset) = asset.downcast::<Coin>() else { panic!("a camper is no coin") };
    assert_eq!(asset.worth(), 4);
    assert_eq!(asset.downcast::<Camper>().ok().unwrap().keeper, "ada");
}

#[test]
fn a_traits_own_method_wins_over_a_generated_one() {
    let dwelling: &dyn Dwelling = &camper();
    assert_eq!(dwelling.is(), "a home");
}
