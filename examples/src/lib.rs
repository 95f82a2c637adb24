//! Compiles and runs the code in the README and under `docs/`.

#[cfg(test)]
mod patterns;

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!($path)]
        mod $name {}
    )*};
}

pages! {
    readme: "../../README.md",
    entries: "../../docs/entries.md",
    calls: "../../docs/calls.md",
    workers: "../../docs/workers.md",
    order: "../../docs/order.md",
    partitions: "../../docs/partitions.md",
    schedules: "../../docs/schedules.md",
    patterns: "../../docs/patterns.md",
    testing: "../../docs/testing.md",
    tokens: "../../docs/tokens.md",
    transactions: "../../docs/transactions.md",
}
