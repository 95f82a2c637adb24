//! A job queue: retries with back-off, a delayed job, and a dead letter that is put back.
//!
//!     cargo run -p space-examples --example job_queue

use std::time::Duration;

use space_client::JobError;
use space_client::prelude::*;
use space_server::Server;

#[derive(Entry)]
struct Invitation {
    guest: String,
}

#[derive(Entry)]
struct Address {
    guest: String,
    email: String,
}

#[derive(Entry)]
struct Sent {
    email: String,
}

/// What this writes under `txn` appears only if it returns `Ok`, and then exactly once.
async fn invite(job: Invitation, txn: Transaction) -> Result<(), JobError> {
    let address = txn.read_if_exists(Address::template().guest(&job.guest)).await?;
    let Address { email, .. } = address.ok_or(format!("{} has no address", job.guest))?;
    txn.write(Sent { email }).await?;
    Ok(())
}

fn address_of(guest: &str) -> Address {
    Address { guest: guest.into(), email: format!("{guest}@example.org") }
}

/// Waits for the results, and mends what has gone wrong.
async fn supervise(space: &Space) -> Result<(), Error> {
    let letter = space.read(DeadLetter::template().type_name(Invitation::NAME)).await?;
    println!("gave up after {} attempts: {}", letter.attempts, letter.error);
    space.write(address_of(&Invitation::from_raw(&letter.entry)?.guest)).await?;
    space.put_back(DeadLetter::template()).await?;

    for guest in ["ada", "bob", "cid"] {
        let sent = space.read(Sent::template().email(address_of(guest).email)).await?;
        println!("invited {}", sent.email);
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Server::builder().start().await?;
    let space = Space::connect(server.url()).await?;
    space.write_all(["ada", "cid"].map(address_of)).await?;
    space.write_all(["ada", "bob"].map(|guest| Invitation { guest: guest.into() })).await?;
    space.write(Invitation { guest: "cid".into() }).delay(Duration::from_millis(300)).await?;

    let mut supervised = Ok(());
    space
        .worker(Invitation::template())
        .concurrency(8)
        .max_attempts(3)
        .backoff(Duration::from_millis(20))
        .run_until(async { supervised = supervise(&space).await }, invite)
        .await?;
    supervised?;

    let sent = space.count(Sent::template()).await?;
    println!("sent {sent}, dead letters {}", space.count(DeadLetter::template()).await?);
    space.close().await;
    Ok(())
}
