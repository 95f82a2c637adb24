use space_core::Entry;

#[derive(Entry)]
struct Order {
    #[entry(index)]
    id: u8,
}

fn main() {}
