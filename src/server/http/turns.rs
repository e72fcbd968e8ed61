//! Requests that take much memory wait their turn, so that a crowd of them cannot end the process.

use std::time::Duration;

use axum::http::{HeaderMap, header};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::routes::Operation;
use crate::server::peers::NODE_HEADER;

/// A body up to this size is read without a turn.
pub const SMALL_BODY: usize = 64 << 10;
/// How often a waiting request looks whether its call is an emergency.
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// An emergency call has places of its own, so that it waits for no lower one.
struct Queue {
    for_all: Semaphore,
    for_emergencies: Semaphore,
}

static UPLOAD_KB: Queue = Queue::new(48 << 10, 32 << 10);
static LONG_LISTS: Queue = Queue::new(4, 4);
static LISTINGS: Semaphore = Semaphore::const_new(3);
/// Apart, because a listing on one node waits for those that it asks of the others.
static LISTINGS_FOR_PEERS: Semaphore = Semaphore::const_new(3);

/// It is kept until the answer is ready.
pub type Turn = Option<SemaphorePermit<'static>>;

impl Queue {
    const fn new(for_all: usize, for_emergencies: usize) -> Self {
        Self {
            for_all: Semaphore::const_new(for_all),
            for_emergencies: Semaphore::const_new(for_emergencies),
        }
    }

    async fn wait(&'static self, places: usize, is_emergency: impl Fn() -> bool) -> Turn {
        let as_emergency = async {
            while !is_emergency() {
                tokio::time::sleep(LOOK_EVERY).await;
            }
            self.for_emergencies.acquire_many(places as u32).await
        };
        tokio::select! {
            biased;
            turn = self.for_all.acquire_many(places as u32) => turn.ok(),
            turn = as_emergency => turn.ok(),
        }
    }
}

/// Comes before more than [`SMALL_BODY`] is read.
pub async fn for_large_body(
    operation: Operation,
    headers: &HeaderMap,
    is_emergency: impl Fn() -> bool,
) -> Turn {
    let most_kb = operation.most_body_kilobytes();
    let stated = headers.get(header::CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    let body_kb = stated.map_or(most_kb, |bytes: usize| bytes.div_ceil(1024).min(most_kb));
    match operation {
        Operation::Announce => UPLOAD_KB.wait(body_kb, is_emergency).await,
        Operation::AddParticipant => LONG_LISTS.wait(1, is_emergency).await,
        _ => None,
    }
}

pub async fn for_listing(headers: &HeaderMap) -> Turn {
    let queue = if headers.contains_key(NODE_HEADER) { &LISTINGS_FOR_PEERS } else { &LISTINGS };
    queue.acquire().await.ok()
}
