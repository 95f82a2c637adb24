//! The shop's routes.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use futures_util::TryStreamExt;
use serde::Deserialize;
use space_client::prelude::*;

use crate::App;
use crate::entries::{Charge, Receipt, Seen};

const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
struct Order {
    customer: String,
    cents: u64,
}

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/orders/{key}", put(place_order))
        .route("/customers/{name}/receipts", get(list_receipts))
        .with_state(app)
}

async fn place_order(
    State(app): State<Arc<App>>,
    Path(key): Path<String>,
    Json(order): Json<Order>,
) -> Result<StatusCode, StatusCode> {
    let charge = &Charge { key, customer: order.customer, cents: order.cents };
    let placed = app.space.transact_retrying(|txn| async move {
        let seen = txn.write(Seen { key: charge.key.clone() }).lease(DAY);
        if seen.unless(Seen::template().key(&charge.key)).await?.is_none() {
            return Ok(StatusCode::OK);
        }
        txn.write(charge).await?;
        Ok(StatusCode::ACCEPTED)
    });
    placed.await.map_err(unavailable)
}

async fn list_receipts(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
) -> Result<Json<Vec<Receipt>>, StatusCode> {
    let receipts = app.space.contents(Receipt::template().customer(name)).committed();
    let all = receipts.await.map_err(unavailable)?.try_collect().await;
    all.map(Json).map_err(unavailable)
}

fn unavailable(error: Error) -> StatusCode {
    tracing::warn!(%error, "a request failed");
    StatusCode::SERVICE_UNAVAILABLE
}
