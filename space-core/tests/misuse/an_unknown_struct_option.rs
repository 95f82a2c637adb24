use space_core::Entry;

#[derive(Entry)]
#[entry(rename = "x")]
struct Order;

fn main() {}
