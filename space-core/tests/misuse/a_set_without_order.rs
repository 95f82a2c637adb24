use space_core::Entry;

#[derive(Entry)]
struct Order {
    labels: Option<std::collections::HashSet<u8>>,
}

fn main() {}
