use space_core::entry_trait;

#[entry_trait]
trait Asset<T> {}

fn main() {}
