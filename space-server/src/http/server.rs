//! The dashboard, the metrics and the health check, served on a thread of their own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use axum::routing::get;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, oneshot};

use super::api;
use super::metrics;
use crate::error::ServerError;
use crate::net::ShownCertificate;
use crate::runtime::Inspector;

/// Strangers must not be able to use up the file descriptors that the journal needs.
const CONNECTIONS: usize = 128;
const HEADER_TIME: Duration = Duration::from_secs(5);
/// A browser that wants more opens another.
const CONNECTION_TIME: Duration = Duration::from_secs(60);
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// Dropping it stops the thread, and frees the port.
pub struct HttpServer {
    pub address: SocketAddr,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl HttpServer {
    pub fn start(
        address: SocketAddr,
        inspector: Inspector,
        certificate: ShownCertificate,
    ) -> Result<Self, ServerError> {
        let refused = |cause| {
            ServerError::Config(format!("cannot listen on TCP {address} for HTTP: {cause}"))
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(ServerError::internal)?;
        let listener = std::net::TcpListener::bind(address)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
        let (stop, stopped) = oneshot::channel();
        let listener = listener.and_then(|listener| {
            let _context = runtime.enter();
            Ok((listener.local_addr()?, TcpListener::from_std(listener)?))
        });
        let (address, listener) = match listener {
            Ok(bound) => bound,
            Err(cause) => {
                runtime.shutdown_background();
                return Err(refused(cause));
            }
        };
        let serve = move || {
            runtime.spawn(accept(listener, router(api::Source::new(inspector, certificate))));
            let _ = runtime.block_on(stopped);
        };
        let thread = std::thread::Builder::new()
            .name("space-http".to_owned())
            .spawn(serve)
            .map_err(ServerError::internal)?;
        Ok(Self { address, running: Some((stop, thread)) })
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn router(source: api::Source) -> Router {
    let asset = |kind: &'static str, text: &'static str| {
        get(move || async move { ([(header::CONTENT_TYPE, kind)], text) })
    };
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", asset("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", asset("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/chart.js", asset("text/javascript; charset=utf-8", include_str!("page/chart.js")))
        .route("/healthz", get(api::health))
        .route("/metrics", get(metrics::serve))
        .route("/api/overview", get(api::overview))
        .route("/api/activity", get(api::activity))
        .route("/api/entries", get(api::entries))
        .layer(axum::middleware::map_response(async |mut response: Response| {
            let headers = [
                (header::CONTENT_SECURITY_POLICY, POLICY),
                (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
                (header::CACHE_CONTROL, "no-store"),
            ];
            response
                .headers_mut()
                .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
            response
        }))
        .with_state(Arc::new(source))
}

async fn accept(listener: TcpListener, router: Router) {
    let places = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let service = TowerToHyperService::new(router.clone());
        tokio::spawn(async move {
            let mut http = hyper::server::conn::http1::Builder::new();
            let mut connection = std::pin::pin!(
                http.timer(TokioTimer::new())
                    .header_read_timeout(HEADER_TIME)
                    .serve_connection(TokioIo::new(stream), service)
            );
            if tokio::time::timeout(CONNECTION_TIME, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = tokio::time::timeout(HEADER_TIME, connection).await;
            }
            drop(place);
        });
    }
}
