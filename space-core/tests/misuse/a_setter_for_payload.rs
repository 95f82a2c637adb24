use space_core::Entry;

#[derive(Entry)]
struct Order {
    #[entry(payload)]
    photo: u8,
}

fn main() {
    let _ = Order::template().photo(1);
}
