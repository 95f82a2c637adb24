//! Containers that know nothing of spaces. They use nothing but `Time` and `cost`.

mod agenda;
mod few_set;
mod pages;
mod range_tree;
mod rising_map;
mod schedule;
mod sharded_table;

pub use agenda::Agenda;
pub use few_set::FewSet;
pub use pages::Pages;
pub use range_tree::{RangeTree, Ranges};
pub use rising_map::{Items, RisingMap};
pub use schedule::Schedule;
pub use sharded_table::ShardedTable;
