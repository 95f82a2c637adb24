//! Makes the binary's allocator give freed memory back to the system.

use std::convert::Infallible;
use std::hint::black_box;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);
/// Large enough to get pages of its own. They are never touched.
const BLOCK_BYTES: usize = 4 << 20;

/// mimalloc returns what has lain free for a second only when it next frees a page, which a server
/// that has gone idle never does. Asking it outright would need `unsafe`.
pub async fn keep_returning_memory() -> Infallible {
    loop {
        tokio::time::sleep(INTERVAL).await;
        drop(black_box(Vec::<u8>::with_capacity(BLOCK_BYTES)));
    }
}
