use space_core::Entry;

trait Asset {}

#[derive(Entry)]
#[entry(is(Asset))]
struct Truck;

impl Asset for Truck {}

fn main() {}
