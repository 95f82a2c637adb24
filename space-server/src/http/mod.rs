//! The dashboard, the metrics and the health check. It sees the engine through an `Inspector`.
//!
//! It may use `json`, `cluster`, `runtime` and `engine`.

mod api;
mod metrics;
mod partitions;
mod server;

pub use server::HttpServer;
