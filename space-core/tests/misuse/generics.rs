use space_core::Entry;

#[derive(Entry)]
struct Wrapper<T> {
    value: T,
}

fn main() {}
