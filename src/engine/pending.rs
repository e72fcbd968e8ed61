//! An answer that is on its way.

use std::{fmt, pin::Pin};

use super::control::{Outcome, Reply};
use crate::Error;

/// The answer to a request that is already queued. Block on it with [`wait`](Self::wait), `.await`
/// it on any runtime, or drop it: the request is carried out all the same.
pub struct Pending<T>(oneshot::Receiver<Result<T, Error>>);

impl<T: Send + 'static> Pending<T> {
    pub(super) fn new(
        read: impl FnOnce(Outcome) -> Result<T, Error> + Send + 'static,
    ) -> (Self, Reply) {
        let (sender, receiver) = oneshot::channel();
        (Self(receiver), Box::new(|outcome| drop(sender.send(outcome.and_then(read)))))
    }

    /// Blocks until the answer is there, which takes one frame at most.
    pub fn wait(self) -> Result<T, Error> {
        self.0.recv().unwrap_or(Err(Error::Stopped))
    }
}

impl<T: Send + 'static> IntoFuture for Pending<T> {
    type Output = Result<T, Error>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.0.await.unwrap_or(Err(Error::Stopped)) })
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
