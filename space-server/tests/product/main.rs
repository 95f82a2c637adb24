//! The product as users meet it: through the typed API, real QUIC and real processes.

mod bulk;
mod cancellation;
mod connecting;
#[cfg(unix)]
mod durability;
mod entries;
mod events;
mod faults;
mod leases;
mod load;
mod misbehaving;
mod participants;
#[cfg(unix)]
mod processes;
mod ranges;
mod relay;
#[cfg(unix)]
mod spaces;
mod support;
mod transactions;
#[cfg(unix)]
mod workers;
