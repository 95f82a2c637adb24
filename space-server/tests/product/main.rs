//! The product as users meet it: through the typed API, real QUIC and real processes.

#[cfg(unix)]
mod attempts;
#[cfg(unix)]
mod browser;
mod bulk;
mod cancellation;
#[cfg(unix)]
mod certificates;
#[cfg(target_os = "linux")]
mod clocks;
#[cfg(target_os = "linux")]
mod cluster;
#[cfg(target_os = "linux")]
mod commands;
mod conditions;
mod connecting;
#[cfg(unix)]
mod durability;
mod entries;
mod events;
mod faults;
#[cfg(unix)]
mod groups;
mod http;
#[cfg(target_os = "linux")]
mod imports;
mod lanes;
mod leases;
mod link;
mod links;
mod load;
mod manual_clock;
mod memory;
mod misbehaving;
mod participants;
mod partitions;
#[cfg(target_os = "linux")]
mod preload;
#[cfg(unix)]
mod processes;
mod ranges;
mod relay;
#[cfg(target_os = "linux")]
mod released;
#[cfg(unix)]
mod schedules;
#[cfg(target_os = "linux")]
mod settings;
mod soak;
#[cfg(unix)]
mod spaces;
#[cfg(target_os = "linux")]
mod stalls;
mod support;
#[cfg(target_os = "linux")]
mod terminal;
#[cfg(target_os = "linux")]
mod tokens;
mod transactions;
#[cfg(target_os = "linux")]
mod transfers;
#[cfg(unix)]
mod workers;
