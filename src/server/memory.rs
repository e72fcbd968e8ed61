//! Keeping the heap small.
#![allow(unsafe_code)]

/// glibc keeps what a burst of calls has freed unless it is asked. Audio threads never allocate, so
/// the locks that this takes cannot hold them up.
pub fn give_back() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// glibc gives threads up to eight heaps a core, and each stays as large as the largest job that it has seen.
pub fn share_heaps() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 3);
    }
}
