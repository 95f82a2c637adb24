use space_core::Entry;

#[derive(Entry)]
enum Colour {
    Red,
}

fn main() {
    let _ = Colour::template();
}
