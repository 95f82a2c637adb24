use space_core::Entry;

#[derive(Entry)]
struct Order {
    #[entry(skip, payload)]
    id: u8,
}

fn main() {}
