//! A value that is written by the audio thread and read by any other.

use try_lock::TryLock;

/// The audio thread never waits for it: if a reader has it, that update is left to the next.
#[derive(Default)]
pub struct Published<T>(TryLock<T>);

impl<T: Clone> Published<T> {
    pub fn write(&self, value: T) {
        if let Some(mut latest) = self.0.try_lock() {
            *latest = value;
        }
    }

    pub fn read(&self) -> T {
        loop {
            match self.0.try_lock() {
                Some(latest) => return latest.clone(),
                None => std::thread::yield_now(),
            }
        }
    }
}
