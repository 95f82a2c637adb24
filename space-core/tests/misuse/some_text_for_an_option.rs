use space_core::Entry;

#[derive(Entry)]
struct Order {
    coupon: Option<String>,
}

fn main() {
    let _ = Order::template().coupon(Some("x"));
}
