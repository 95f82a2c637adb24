use space_core::Entry;

#[derive(Entry)]
#[entry(name = "")]
struct Order;

fn main() {}
