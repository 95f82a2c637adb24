use space_core::Entry;

#[derive(Entry)]
struct Order {
    id: u8,
    #[entry(rename = "id")]
    number: u8,
}

fn main() {
    let _ = Order::template().id(1);
}
