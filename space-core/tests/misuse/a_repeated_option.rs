use space_core::Entry;

#[derive(Entry)]
#[entry(name = "a", name = "b")]
struct Order;

fn main() {}
