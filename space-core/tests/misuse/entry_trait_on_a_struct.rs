use space_core::entry_trait;

#[entry_trait]
struct Asset;

fn main() {}
