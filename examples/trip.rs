//! Books a trip in one transaction. One leg fails inside a child, and falls back to another way,
//! while the rest of the trip stands.
//!
//!     cargo run -p space-examples --example trip

use space_client::prelude::*;
use space_server::Server;

type Failure = Box<dyn std::error::Error>;

#[derive(Entry)]
struct Vacancy {
    what: String,
}

#[derive(Entry)]
struct Booking {
    traveller: String,
    what: String,
}

/// Books all parts of a leg or none, in a child of the trip.
async fn book_leg(trip: &Transaction, parts: &[&str]) -> Result<(), Failure> {
    trip.transact(async |leg| {
        for &what in parts {
            let vacancy = leg.take_if_exists(Vacancy::template().what(what)).await?;
            let Vacancy { what } = vacancy.ok_or(format!("the {what} is sold out"))?;
            leg.write(&Booking { traveller: "ada".into(), what }).await?;
        }
        Ok(())
    })
    .await
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let server = Server::builder().start().await?;
    let space = Space::connect(server.url()).await?;
    for what in ["hotel in Bergen", "flight to Oslo", "night train to Bergen"] {
        space.write(&Vacancy { what: what.into() }).await?;
    }

    let trip = space.begin().await?;
    book_leg(&trip, &["hotel in Bergen"]).await?;
    if let Err(cause) = book_leg(&trip, &["flight to Oslo", "flight to Bergen"]).await {
        // The seat to Oslo is on sale again. The hotel is still held.
        println!("cannot fly: {cause}");
        book_leg(&trip, &["night train to Bergen"]).await?;
    }
    println!(
        "bookings that others see before the commit: {}",
        space.count(Booking::template()).await?
    );
    trip.commit().await?;

    while let Some(booking) = space.take_if_exists(Booking::template().traveller("ada")).await? {
        println!("booked: {}", booking.what);
    }
    while let Some(vacancy) = space.take_if_exists(Vacancy::template()).await? {
        println!("still on sale: {}", vacancy.what);
    }
    space.close().await;
    Ok(())
}
