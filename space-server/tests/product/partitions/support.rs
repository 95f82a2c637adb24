//! Routed types, and a space with three partitions in this process.

use space_core::routing::Chunk;

pub use crate::support::*;

#[entry_trait]
pub trait Owned {}

#[derive(Clone, Debug, PartialEq, Entry)]
#[entry(is(Owned))]
pub struct Order {
    #[entry(routing)]
    pub customer: u64,
    pub id: u64,
}

impl Owned for Order {}

#[derive(Clone, Debug, PartialEq, Entry)]
#[entry(is(Owned))]
pub struct Account {
    #[entry(routing)]
    pub customer: u64,
    pub balance: i64,
}

impl Owned for Account {}

pub fn order(customer: u64, id: u64) -> Order {
    Order { customer, id }
}

/// A customer of each of three partitions.
pub fn customers() -> [u64; 3] {
    use space_core::routing::{Partition, PartitionMap};
    let partition = Partition { space: space_core::SpaceId(0), addresses: Vec::new() };
    let map = PartitionMap::even(1, vec![partition; 3]).unwrap();
    [0, 1, 2]
        .map(|place| (0..).find(|customer| map.owner_of(&encoded(*customer)).0 == place).unwrap())
}

fn encoded(value: impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    space_core::codec::encode(&value, &mut bytes).unwrap();
    bytes
}

/// Runs a test on three partitions, over QUIC and in process.
pub fn on_partitions(test: impl AsyncFn(&Server, Space) -> Done) {
    for is_in_process in [false, true] {
        println!("in process: {is_in_process}");
        run(async {
            let server = Server::builder().partitions(3).start().await.unwrap();
            let space =
                if is_in_process { server.space() } else { Space::connect(server.url()).await? };
            test(&server, space).await
        });
    }
}

/// The same, and on a sole server.
pub fn with_and_without_partitions(test: impl AsyncFn(&Server, Space) -> Done) {
    run(async {
        let server = Server::builder().start().await.unwrap();
        test(&server, Space::connect(server.url()).await?).await
    });
    on_partitions(test);
}

/// How many entries each partition has.
pub async fn spread(space: &Space) -> Vec<u64> {
    use space_core::wire::{Op, Reply};
    let mut counts = Vec::new();
    for (_, part) in space.__parts().await.unwrap() {
        let count = Op::Count { template: RawTemplate::any().__encode().unwrap(), under: None };
        let Ok(Reply::Count(count)) = part.__call(count).await else { panic!("no count") };
        counts.push(count);
    }
    counts
}

pub async fn all_of<T: Template>(space: &Space, template: T) -> Vec<T::Output> {
    let (mut set, mut all) = (space.contents(template).await.unwrap(), Vec::new());
    while let Some(entry) = set.next().await {
        all.push(entry.unwrap());
    }
    all
}

#[test]
fn the_chunks_of_values_never_change() {
    let chunks = [encoded("ada"), encoded(7), encoded(None::<u8>), encoded((1, "x"))]
        .map(|value| format!("{:?}", Chunk::of(&value)));
    assert_eq!(chunks, ["Chunk(2730)", "Chunk(924)", "Chunk(857)", "Chunk(3304)"]);
    assert_eq!(encoded(7_u8), encoded(7_i64));
}
