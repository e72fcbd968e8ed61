//! Fetching memory ahead of its use.
//!
//! A call is out of the cache at each frame. If its parts are asked for all at once, the waits overlap.

const LINE: usize = 64;

/// Starts to fetch the bytes of `value` itself, and not what it points to.
pub fn prefetch<T: ?Sized>(value: &T) {
    // The crate takes an index into a slice, and allows one beyond its end.
    let (origin, start): (&[u8], _) = (&[], std::ptr::from_ref(value).addr());
    for line in (start / LINE * LINE..start + size_of_val(value)).step_by(LINE) {
        prefetch_index::prefetch_index(origin, line.wrapping_sub(origin.as_ptr().addr()));
    }
}
