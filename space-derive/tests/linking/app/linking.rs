//! Takes subtypes from two crates through a trait, and fails if the linker has dropped one.

use linking_types::{Asset, Vehicle};
use renamed_client::RawEntry;
use renamed_client::prelude::*;

#[entry_trait(is(linking_types::Asset))]
trait Dwelling: Asset {}

#[derive(Entry)]
#[entry(is(Vehicle, Dwelling))]
struct Camper {
    owner: String,
    wheels: u8,
}

impl Asset for Camper {
    fn kind(&self) -> &'static str {
        "camper"
    }
}

impl Vehicle for Camper {}
impl Dwelling for Camper {}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = space_server::Server::builder().start().await?;
    let space = server.space();
    let truck = RawEntry::builder("Truck").tag("fleet.Asset").tag("Vehicle");
    space.write(truck.field("owner", "ada").field("wheels", &6).build()?).await?;
    space.write(Camper { owner: "ada".into(), wheels: 4 }).await?;

    let mut kinds = Vec::new();
    while let Some(asset) = space.take_if_exists(<dyn Asset>::template().owner("ada")).await? {
        kinds.push(asset.kind());
    }
    assert_eq!(kinds, ["truck", "camper"]);
    Ok(())
}

#[test]
fn subtypes_are_found_across_crates_and_renamed_dependencies() {
    main().unwrap();
}
