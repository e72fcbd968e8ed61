//! Requests that take much memory wait their turn, so that a crowd of them cannot end the process.

use axum::http::{HeaderMap, header};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::routes::Operation;
use crate::server::peers::NODE_HEADER;

/// A list of participants up to this size is joined at once.
const SHORT_LIST_KB: usize = 64;

static UPLOAD_KB: Semaphore = Semaphore::const_new(48 << 10);
static LONG_LISTS: Semaphore = Semaphore::const_new(4);
static LISTINGS: Semaphore = Semaphore::const_new(3);
/// Apart, because a listing on one node waits for those that it asks of the others.
static LISTINGS_FOR_PEERS: Semaphore = Semaphore::const_new(3);

/// Comes before the body is read, and is kept until the answer is ready.
pub async fn wait(operation: Operation, headers: &HeaderMap) -> Option<SemaphorePermit<'static>> {
    let most_kb = operation.most_body_kilobytes();
    let stated = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let body_kb = stated.map_or(most_kb, |bytes: usize| bytes.div_ceil(1024).min(most_kb));
    let (queue, places) = match operation {
        Operation::Announce => (&UPLOAD_KB, body_kb),
        Operation::AddParticipant if body_kb > SHORT_LIST_KB => (&LONG_LISTS, 1),
        Operation::ListCalls if headers.contains_key(NODE_HEADER) => (&LISTINGS_FOR_PEERS, 1),
        Operation::ListCalls => (&LISTINGS, 1),
        _ => return None,
    };
    queue.acquire_many(places as u32).await.ok()
}
