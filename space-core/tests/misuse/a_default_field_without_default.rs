use space_core::Entry;

#[derive(Entry)]
struct Order {
    #[entry(default)]
    from: std::net::IpAddr,
}

fn main() {}
