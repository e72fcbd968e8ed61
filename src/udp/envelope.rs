//! What `recvmsg` needs around a packet, and the time of arrival that it gives.
#![allow(unsafe_code)]

use std::{
    net::{Ipv4Addr, SocketAddr, SocketAddrV6},
    time::SystemTime,
};

use crate::{
    clock,
    media::{LONGEST_PACKET, Micros},
};

#[repr(C)]
struct Stamp(libc::cmsghdr, libc::timespec);

pub struct Envelope {
    header: libc::msghdr,
    vector: libc::iovec,
    stamp: Stamp,
    /// Also holds an IPv4 address, whose four bytes lie where the flow label does.
    source: libc::sockaddr_in6,
}

/// One instant on the engine's clock and on the wall clock, which the kernel's stamps are on.
#[derive(Clone, Copy)]
pub struct Now(Micros, Micros);

impl Now {
    pub fn read() -> Self {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(clock::now() as Micros, wall.as_micros() as Micros)
    }
}

impl Envelope {
    pub fn new() -> Self {
        // SAFETY: these are plain C structures, for which zero is a valid value.
        unsafe { std::mem::zeroed() }
    }

    /// The header for a packet of up to [`LONGEST_PACKET`] bytes at `buffer`. It points into `self`.
    pub fn aim(&mut self, buffer: *mut u8) -> *mut libc::msghdr {
        self.vector = libc::iovec { iov_base: buffer.cast(), iov_len: LONGEST_PACKET };
        (self.header.msg_iov, self.header.msg_iovlen) = (&raw mut self.vector, 1);
        self.header.msg_control = (&raw mut self.stamp).cast();
        self.header.msg_controllen = size_of::<Stamp>() as _;
        &raw mut self.header
    }

    /// Has `recvmsg` give the packet's source too.
    pub fn ask_for_source(&mut self) {
        self.header.msg_name = (&raw mut self.source).cast();
        self.header.msg_namelen = size_of_val(&self.source) as _;
    }

    pub fn source(&self) -> SocketAddr {
        let source = &self.source;
        let port = u16::from_be(source.sin6_port);
        if libc::c_int::from(source.sin6_family) == libc::AF_INET {
            (Ipv4Addr::from(source.sin6_flowinfo.to_ne_bytes()), port).into()
        } else {
            SocketAddrV6::new(source.sin6_addr.s6_addr.into(), port, 0, source.sin6_scope_id).into()
        }
    }

    /// When the packet came, unless it was too long to be taken.
    pub fn arrival(&self, Now(now, wall): Now) -> Option<Micros> {
        let Stamp(kind, time) = &self.stamp;
        let age = wall - (time.tv_sec as Micros * 1_000_000 + time.tv_nsec as Micros / 1000);
        // The wall clock can be set.
        let is_sound = kind.cmsg_type == libc::SCM_TIMESTAMPNS && (0..10_000_000).contains(&age);
        (self.header.msg_flags & libc::MSG_TRUNC == 0).then_some(if is_sound {
            now - age
        } else {
            now
        })
    }
}
