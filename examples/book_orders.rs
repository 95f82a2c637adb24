//! Ordering books as a flow of entries (JS.1.1.2), with trait subtypes and a listener.
//!
//! A buyer asks for bids in a public space. A broker copies the request to each seller's own
//! space. The sellers bid in the public space, each with a type of its own, and the buyer compares
//! the bids through their common trait.
//!
//!     cargo run -p space-examples --example book_orders

use std::time::Duration;

use space_client::prelude::*;
use space_server::Server;

const BIDDING_PERIOD: Duration = Duration::from_secs(10);

#[derive(Entry)]
struct RequestForBids {
    order: u64,
    title: String,
    copies: u32,
}

#[entry_trait(fields(order: u64))]
trait Bid {
    fn total_cents(&self) -> u32;
    fn describe(&self) -> String;
}

#[derive(Entry)]
#[entry(is(Bid))]
struct PerCopy {
    order: u64,
    copies: u32,
    cents_each: u32,
}

impl Bid for PerCopy {
    fn total_cents(&self) -> u32 {
        self.copies * self.cents_each
    }

    fn describe(&self) -> String {
        format!("the shop's {} cents a copy", self.cents_each)
    }
}

#[derive(Entry)]
#[entry(is(Bid))]
struct WholeLot {
    order: u64,
    cents: u32,
    shipping_cents: u32,
}

impl Bid for WholeLot {
    fn total_cents(&self) -> u32 {
        self.cents + self.shipping_cents
    }

    fn describe(&self) -> String {
        format!("the wholesaler's lot, with {} cents for shipping", self.shipping_cents)
    }
}

type Pricing = fn(&RequestForBids) -> Box<dyn Bid>;

const SELLERS: [Pricing; 2] = [
    |request| Box::new(PerCopy { order: request.order, copies: request.copies, cents_each: 1200 }),
    |request| {
        Box::new(WholeLot {
            order: request.order,
            cents: request.copies * 950,
            shipping_cents: 8000,
        })
    },
];

async fn broker(public: Space, sellers: Vec<Space>) -> Result<(), Error> {
    loop {
        let request = public.take(RequestForBids::template()).await?;
        for seller in &sellers {
            seller.write(&request).lease(BIDDING_PERIOD).await?;
        }
    }
}

async fn seller(own: Space, public: Space, price: Pricing) -> Result<(), Error> {
    loop {
        let request = own.take(RequestForBids::template()).await?;
        // A bid that nobody collects cleans itself up.
        public.write(price(&request)).lease(2 * BIDDING_PERIOD).await?;
    }
}

async fn buyer(public: &Space, request: RequestForBids) -> Result<Option<Box<dyn Bid>>, Error> {
    let bids = <dyn Bid>::template().order(request.order);
    // Listening starts before asking, so that no bid is missed. The lease closes the bidding.
    let mut news = public.notify(&bids).lease(BIDDING_PERIOD).await?;
    public.write(&request).await?;
    println!("wanted: {} copies of {:?}", request.copies, request.title);
    for _ in SELLERS {
        let Some(Ok(event)) = news.next().await else { break };
        println!("bid {}: {}", event.sequence, event.entry.describe());
    }

    let mut received = Vec::new();
    while let Some(bid) = public.take_if_exists(&bids).await? {
        received.push(bid);
    }
    Ok(received.into_iter().min_by_key(|bid| bid.total_cents()))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let market = Server::builder().start().await?;
    let (mut shops, mut shop_spaces) = (Vec::new(), Vec::new());
    for price in SELLERS {
        let shop = Server::builder().start().await?;
        tokio::spawn(seller(shop.space(), Space::connect(market.url()).await?, price));
        shop_spaces.push(Space::connect(shop.url()).await?);
        shops.push(shop);
    }
    tokio::spawn(broker(Space::connect(market.url()).await?, shop_spaces));

    let public = Space::connect(market.url()).await?;
    let request = RequestForBids { order: 1, title: "Flatland".into(), copies: 100 };
    let best = buyer(&public, request).await?.ok_or("nobody bid")?;
    println!("accepted: {} at {} cents", best.describe(), best.total_cents());
    public.close().await;
    Ok(())
}
