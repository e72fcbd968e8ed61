//! A buffer that is small in use and large in a crisis, and never allocates after it is built.
//!
//! Its large form is pages of its own, which take no memory until they are first written.

use std::ops::{Deref, DerefMut, Range};

use bytemuck::Pod;
use memmap2::MmapMut;

use crate::{Invalid, dsp::cache::prefetch};

pub struct Elastic<T> {
    small: Box<[T]>,
    large: MmapMut,
    has_grown: bool,
    length: usize,
}

impl<T: Pod> Elastic<T> {
    pub fn new(usual: usize, most: usize) -> Result<Self, Invalid> {
        let large = MmapMut::map_anon(most * size_of::<T>()).map_err(|why| {
            Invalid::value(format!("there is no memory for a jitter buffer: {why}"))
        })?;
        Ok(Self { small: vec![T::zeroed(); usual].into(), large, has_grown: false, length: 0 })
    }

    fn all(&self) -> &[T] {
        if self.has_grown { bytemuck::cast_slice(&self.large) } else { &self.small }
    }

    /// Fetches as much as is usually in use.
    pub fn prefetch(&self) {
        prefetch(&self.all()[..self.small.len()]);
    }

    /// For one that will hardly be used.
    pub fn give_up_small(&mut self) {
        (self.small, self.length) = (Box::default(), 0);
    }

    /// How many more items fit.
    pub fn room(&self) -> usize {
        self.large.len() / size_of::<T>() - self.length
    }

    /// Adds `count` zeros, for which there must be room, and gives them.
    pub fn grow(&mut self, count: usize) -> &mut [T] {
        let from = self.length;
        self.length += count;
        if self.length > self.small.len() && !std::mem::replace(&mut self.has_grown, true) {
            bytemuck::cast_slice_mut(&mut self.large)[..from].copy_from_slice(&self.small[..from]);
        }
        self[from..].fill(T::zeroed());
        &mut self[from..]
    }

    /// Opens a place for `count` items at `at`, and gives it to be filled.
    pub fn open(&mut self, at: usize, count: usize) -> &mut [T] {
        let end = self.length;
        self.grow(count);
        self.copy_within(at..end, at + count);
        &mut self[at..at + count]
    }

    pub fn remove(&mut self, items: Range<usize>) {
        self.copy_within(items.end.., items.start);
        self.length -= items.len();
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }
}

impl<T: Pod> Deref for Elastic<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.all()[..self.length]
    }
}

impl<T: Pod> DerefMut for Elastic<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let all = if self.has_grown {
            bytemuck::cast_slice_mut(&mut self.large)
        } else {
            &mut self.small[..]
        };
        &mut all[..self.length]
    }
}
