//! Traits and a subtype, for another crate to extend.

use entries::{Entry, entry_trait};

/// The top of a diamond.
#[entry_trait(name = "fleet.Asset", fields(owner: String))]
pub trait Asset {
    /// What kind of asset this is.
    fn kind(&self) -> &'static str;
}

/// One side of the diamond.
#[entry_trait(is(Asset), fields(wheels: u8))]
pub trait Vehicle: Asset {}

/// Private and never named, so only its registration keeps it in the program.
mod unused {
    use super::{Asset, Entry, Vehicle};

    #[derive(Entry)]
    #[entry(is(Vehicle))]
    struct Truck {
        owner: String,
        wheels: u8,
    }

    impl Asset for Truck {
        fn kind(&self) -> &'static str {
            "truck"
        }
    }

    impl Vehicle for Truck {}
}
