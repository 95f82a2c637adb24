//! The `space` command: a file for each subcommand, and what they share. Nothing else uses it.

mod allocator;
mod backup;
mod cluster;
mod command;
mod connection;
mod dead;
mod entries;
mod environment;
mod export;
mod former_members;
mod import;
mod leases;
mod listing;
mod local_servers;
mod output;
mod partition;
mod peer_files;
mod records;
mod repair;
mod replacement;
mod reports;
mod scan;
mod selection;
mod serve;
mod settings;
mod signals;
mod split;
mod stop;
mod token;
mod txns;
mod write;

pub use command::main;
