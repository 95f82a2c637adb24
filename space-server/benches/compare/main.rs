//! Measures a real server, beside Redis where that is installed. `docs/performance.md` has the method.
//!
//!     cargo bench -p space-server                # everything
//!     cargo bench -p space-server -- 256 pause   # the rows whose names contain one of the words

mod cluster;
mod heavy;
#[path = "../../tests/product/link.rs"]
mod link;
mod links;
mod measure;
#[cfg(feature = "bench-nats")]
mod nats;
mod partitions;
mod pauses;
mod rates;
#[path = "../../tests/product/relay.rs"]
#[expect(dead_code, reason = "the tests use its other faults")]
mod relay;
mod resident;
mod scale;
mod servers;
mod work;

use tokio::runtime::{Builder, Runtime};

/// The words that select rows. None selects all.
struct Filter(Vec<String>);

impl Filter {
    fn wants(&self, row: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|word| row.contains(word))
    }
}

fn single_threaded() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` runs this too, without the flag and without optimisation.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let filter =
        Filter(arguments.iter().filter(|argument| !argument.starts_with("--")).cloned().collect());
    servers::allow_many_sockets();
    rates::run(&filter);
    if arguments.iter().any(|argument| argument == rates::ALONE) {
        return;
    }
    rates::run_with_small_packets(&filter);
    cluster::run(&filter);
    #[cfg(feature = "bench-nats")]
    nats::run(&filter);
    partitions::run(&filter);
    scale::run(&filter);
    pauses::run(&filter);
    heavy::run(&filter);
    resident::run(&filter);
    links::run(&filter);
}
