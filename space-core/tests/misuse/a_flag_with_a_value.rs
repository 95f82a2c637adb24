use space_core::Entry;

#[derive(Entry)]
struct Order {
    #[entry(default = "one")]
    id: u8,
}

fn main() {}
