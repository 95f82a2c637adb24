use space_core::Entry;

#[derive(Entry)]
struct Twice {
    #[entry(routing)]
    customer: String,
    #[entry(routing)]
    region: String,
}

#[derive(Entry)]
struct Payload {
    #[entry(payload, routing)]
    bytes: Vec<u8>,
}

#[derive(Entry)]
struct Skipped {
    #[entry(skip, routing)]
    id: u64,
}

#[derive(Entry)]
struct Float {
    #[entry(routing)]
    price: Option<f64>,
}

fn main() {}
