//! CSV and TSV, as spreadsheets save them.

mod column;
mod layout;
mod numbers;
mod reader;
mod rows;

pub use reader::Table;
