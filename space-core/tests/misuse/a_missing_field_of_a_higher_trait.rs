use space_core::{Entry, entry_trait};

#[entry_trait(fields(owner: String))]
trait Asset {}

#[entry_trait(is(Asset))]
trait Vehicle: Asset {}

#[derive(Entry)]
#[entry(is(Vehicle))]
struct Truck;

impl Asset for Truck {}
impl Vehicle for Truck {}

fn main() {}
