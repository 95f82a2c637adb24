//! Serves the shop on the address that is given, with the space at `SPACE_URL`.

use shop::{App, api, jobs};
use space_client::Space;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let app = App::new(Space::from_env().await?);
    let shutdown = CancellationToken::new();
    cancel_on_signal(shutdown.clone())?;

    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:3000".to_owned());
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    let http = axum::serve(listener, api::router(app.clone()))
        .with_graceful_shutdown(shutdown.clone().cancelled_owned());
    let outcome = tokio::try_join!(async { anyhow::Ok(http.await?) }, async {
        Ok(jobs::run(app.clone(), shutdown).await?)
    },);
    app.space.close().await;
    outcome.map(drop)
}

/// Service managers and container runtimes send SIGTERM, and a terminal sends SIGINT.
fn cancel_on_signal(shutdown: CancellationToken) -> std::io::Result<()> {
    #[cfg(unix)]
    let mut stop = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    #[cfg(windows)]
    let mut stop = tokio::signal::windows::ctrl_close()?;
    tokio::spawn(async move {
        tokio::select! {
            _ = stop.recv() => {}
            _ = tokio::signal::ctrl_c() => {}
        }
        shutdown.cancel();
    });
    Ok(())
}
