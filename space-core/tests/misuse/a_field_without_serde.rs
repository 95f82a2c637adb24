use space_core::Entry;

struct Money;

#[derive(Entry)]
struct Order {
    price: Money,
}

fn main() {}
