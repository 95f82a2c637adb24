//! Containers that know nothing of spaces. They use nothing but `Time`.

mod few_set;
mod pages;
mod rising_map;
mod schedule;
mod sharded_table;

pub use few_set::FewSet;
pub use pages::Pages;
pub use rising_map::{Items, RisingMap};
pub use schedule::Schedule;
pub use sharded_table::ShardedTable;
