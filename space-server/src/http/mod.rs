//! The dashboard, the metrics and the health check. It sees the engine through an `Inspector`.

mod api;
mod metrics;
mod server;

pub use server::HttpServer;
