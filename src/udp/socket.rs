//! A UDP socket for the audio thread: it never blocks.
//!
//! Sockets are read when a frame is due, not when a packet comes. The kernel's timestamps say when
//! each really came.
#![allow(unsafe_code)]

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    ops::Deref,
};

use crate::media::{LONGEST_PACKET, Micros};

/// The most packets taken at once, so that a flood costs a bounded time.
const MOST_PACKETS: usize = 64;
/// Expedited forwarding (RFC 4594, 4.1).
#[cfg(target_os = "linux")]
const TELEPHONY_CLASS: libc::c_int = 46 << 2;

pub struct Socket(UdpSocket);

impl Deref for Socket {
    type Target = UdpSocket;

    fn deref(&self) -> &UdpSocket {
        &self.0
    }
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Self(UdpSocket::bind(address)?);
        socket.set_nonblocking(true)?;
        #[cfg(target_os = "linux")]
        for (level, option, value) in [
            (libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1),
            if address.is_ipv4() {
                (libc::IPPROTO_IP, libc::IP_TOS, TELEPHONY_CLASS)
            } else {
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS, TELEPHONY_CLASS)
            },
        ] {
            let (descriptor, size) =
                (std::os::fd::AsRawFd::as_raw_fd(&socket.0), size_of_val(&value) as _);
            // SAFETY: the value is an int, passed with its size. Audio works without either option.
            unsafe { libc::setsockopt(descriptor, level, option, (&raw const value).cast(), size) };
        }
        Ok(socket)
    }

    /// Takes packets from anyone again. Elsewhere than on Linux, a socket stays connected.
    pub fn disconnect(&self) {
        #[cfg(target_os = "linux")]
        {
            let nobody = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
            // SAFETY: the address is passed with its size.
            unsafe {
                libc::connect(
                    std::os::fd::AsRawFd::as_raw_fd(&self.0),
                    &nobody,
                    size_of_val(&nobody) as _,
                )
            };
        }
    }

    /// Takes packets from every port of the address. Linux then drops those of other addresses, so
    /// that a flood from elsewhere crowds nothing out; the reader checks them in any case.
    pub fn admit_any_port_of(&self, mut address: SocketAddr) {
        address.set_port(0);
        if cfg!(not(target_os = "linux")) || self.connect(address).is_err() {
            self.disconnect();
        }
    }

    /// A packet that cannot leave is lost like any other, and the peer's reports count it.
    pub fn send_packet_to(&self, packet: &[u8], to: SocketAddr) {
        if self.send_to(packet, to).is_err_and(|why| why.kind() == io::ErrorKind::ConnectionRefused)
        {
            let _ = self.send_to(packet, to);
        }
    }

    /// Sends to the connected peer.
    pub fn send_packet(&self, packet: &[u8]) {
        // An ICMP error for an earlier packet is reported in place of sending this one.
        if self.send(packet).is_err_and(|why| why.kind() == io::ErrorKind::ConnectionRefused) {
            let _ = self.send(packet);
        }
    }

    /// Gives `take` each waiting packet, with its arrival on the engine's clock.
    pub fn drain(&self, mut take: impl FnMut(&[u8], Micros)) {
        self.drain_from(|packet, arrival, _| take(packet, arrival));
    }

    #[cfg(not(target_os = "linux"))]
    pub fn drain_from(&self, mut take: impl FnMut(&[u8], Micros, SocketAddr)) {
        let mut buffer = [0; LONGEST_PACKET];
        for _ in 0..MOST_PACKETS {
            match self.recv_from(&mut buffer) {
                Ok((length, source)) => {
                    take(&buffer[..length], crate::clock::now() as Micros, source)
                }
                Err(why) if why.kind() == io::ErrorKind::WouldBlock => return,
                Err(_) => {}
            }
        }
    }

    /// The same with each packet's source.
    #[cfg(target_os = "linux")]
    pub fn drain_from(&self, mut take: impl FnMut(&[u8], Micros, SocketAddr)) {
        use std::{mem::MaybeUninit, os::fd::AsRawFd};

        use super::envelope::{Envelope, Now};

        let mut buffer = MaybeUninit::<[u8; LONGEST_PACKET]>::uninit();
        let start = buffer.as_mut_ptr().cast::<u8>();
        for _ in 0..MOST_PACKETS {
            let mut envelope = Envelope::new();
            envelope.ask_for_source();
            // SAFETY: the envelope and the buffer outlive the call, and their sizes go with them.
            let length = unsafe { libc::recvmsg(self.as_raw_fd(), envelope.aim(start), 0) };
            let Ok(length) = usize::try_from(length) else {
                match io::Error::last_os_error().kind() {
                    io::ErrorKind::WouldBlock => return,
                    // An ICMP error for a packet that we sent, which is reported once.
                    _ => continue,
                }
            };
            if let Some(arrival) = envelope.arrival(Now::read()) {
                // SAFETY: the kernel has written `length` bytes, and no more than the buffer holds.
                take(
                    unsafe { std::slice::from_raw_parts(start, length) },
                    arrival,
                    envelope.source(),
                );
            }
        }
    }
}
