use space_core::entry_trait;

#[entry_trait(field(owner: String))]
trait Asset {}

fn main() {
    let _ = <dyn Asset>::template();
}
