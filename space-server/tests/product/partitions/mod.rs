//! Spaces with partitions.

mod calls;
#[cfg(target_os = "linux")]
mod chaos;
mod home;
mod jobs;
#[cfg(target_os = "linux")]
mod operating;
#[cfg(target_os = "linux")]
mod servers;
mod support;
mod transactions;

pub use home::Home;
