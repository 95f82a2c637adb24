use space_core::Entry;

#[derive(Entry)]
struct Point(u8, u8);

fn main() {}
