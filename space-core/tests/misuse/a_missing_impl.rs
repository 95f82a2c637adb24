use space_core::{Entry, entry_trait};

#[entry_trait(fields(owner: String))]
trait Asset {}

#[derive(Entry)]
#[entry(is(Asset))]
struct Truck {
    owner: String,
}

fn main() {}
