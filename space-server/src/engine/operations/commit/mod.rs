//! Two-phase commit (TX.2). Every space is the manager of the transactions that it begins, and a
//! participant in those of other managers under which it is used.
//!
//! A participant calls its manager, and fetches the manager's demands through such calls, so a
//! manager dials nobody. Every message may be lost, repeated or late.

mod completions;
mod demands;
mod doubts;
mod holds;
mod joining;
mod manager;
mod orphans;
mod ownership;
mod participant;
mod queries;
mod reservations;
mod settling;
mod staging;
