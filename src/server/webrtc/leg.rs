//! One browser's packets, from its first check until either side is gone.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tokio::{net::UdpSocket, sync::mpsc};

use super::{
    dtls::{Dtls, Progress},
    stun::Credentials,
};
use crate::{
    media::{LONGEST_PACKET, rtcp::is_rtcp},
    rtp::Port,
};

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A browser that has sent no audio for this long no longer holds its key down. The page stops its
/// audio on purpose if it cannot say so over HTTP.
const LETS_GO_AFTER: Duration = Duration::from_millis(1500);
/// One that only listens still asks for consent about every 5 s (RFC 7675, 5.1).
const GONE_AFTER: [Duration; 2] = [Duration::from_secs(12), Duration::from_secs(5)];
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Longer than a takeover.
const CALL_SILENCE: Duration = Duration::from_secs(5);

/// What the call must be told.
pub enum Notice {
    Keys { ours: String, theirs: String },
    Quiet,
}

pub struct Leg {
    /// Its odd number faces the browser, and its even one the call.
    pub port: Port,
    pub ice: Credentials,
    pub dtls: Dtls,
    /// The participant's port.
    pub call: SocketAddr,
    pub sends: bool,
    pub notices: mpsc::UnboundedSender<Notice>,
}

struct Traffic {
    /// Where the browser is sent to, and whatever else has passed a check.
    browser: Option<SocketAddr>,
    checked: Vec<SocketAddr>,
    has_keys: bool,
    is_quiet: bool,
    browser_heard: Instant,
    audio_heard: Instant,
    call_heard: Instant,
}

/// A packet that cannot be sent is lost, as any may be.
fn send(socket: &std::net::UdpSocket, packet: &[u8], to: Option<SocketAddr>) {
    drop(to.map(|to| socket.send_to(packet, to)));
}

impl Leg {
    /// Gives the reason for its end.
    pub async fn run(mut self) -> io::Result<String> {
        let outer = UdpSocket::from_std(self.port.rtcp.try_clone()?)?;
        let inner = UdpSocket::from_std(self.port.rtp.try_clone()?)?;
        let (start, mut look) = (Instant::now(), tokio::time::interval(LOOK_EVERY));
        let mut traffic = Traffic {
            browser: None,
            checked: Vec::new(),
            has_keys: false,
            is_quiet: false,
            browser_heard: start,
            audio_heard: start,
            call_heard: start,
        };
        let [mut up, mut down] = [(); 2].map(|()| vec![0; LONGEST_PACKET]);
        let why = loop {
            let step = tokio::select! {
                biased;
                _ = look.tick() => self.supervise(&mut traffic, start),
                Ok((length, from)) = inner.recv_from(&mut down) => {
                    if from.port() == self.call.port() {
                        traffic.call_heard = Instant::now();
                        send(&self.port.rtcp, &down[..length], traffic.browser.filter(|_| traffic.has_keys));
                    }
                    Ok(())
                }
                Ok((length, from)) = outer.recv_from(&mut up) => self.take(&mut traffic, &up[..length], from),
            };
            if let Err(why) = step {
                break why;
            }
        };
        self.dtls.close();
        self.flush(&traffic);
        Ok(why)
    }

    /// The first octet tells the protocols apart (RFC 7983, 7).
    fn take(
        &mut self,
        traffic: &mut Traffic,
        packet: &[u8],
        from: SocketAddr,
    ) -> Result<(), String> {
        match packet.first() {
            Some(0..=3) => {
                let Some(check) = self.ice.answer(packet, from) else { return Ok(()) };
                send(&self.port.rtcp, &check.response, Some(from));
                if check.is_nomination || traffic.browser.is_none() {
                    traffic.browser = Some(from);
                }
                if !traffic.checked.contains(&from) {
                    traffic.checked.insert(0, from);
                    traffic.checked.truncate(16);
                }
            }
            _ if !traffic.checked.contains(&from) => return Ok(()),
            Some(20..=63) => self.shake_hands(traffic, Some(packet))?,
            Some(128..=191) if traffic.has_keys => {
                send(&self.port.rtp, packet, Some(self.call));
                if !is_rtcp(packet) {
                    (traffic.audio_heard, traffic.is_quiet) = (Instant::now(), false);
                }
            }
            _ => return Ok(()),
        }
        traffic.browser_heard = Instant::now();
        Ok(())
    }

    fn shake_hands(
        &mut self,
        traffic: &mut Traffic,
        datagram: Option<&[u8]>,
    ) -> Result<(), String> {
        let progress = self.dtls.advance(datagram);
        self.flush(traffic);
        match progress? {
            Progress::None => Ok(()),
            Progress::Closed => Err("the browser has closed it".to_owned()),
            Progress::Keys { ours, theirs } => {
                (traffic.has_keys, traffic.audio_heard) = (true, Instant::now());
                self.tell(Notice::Keys { ours, theirs })
            }
        }
    }

    fn flush(&mut self, traffic: &Traffic) {
        for datagram in self.dtls.take_outgoing() {
            send(&self.port.rtcp, &datagram, traffic.browser);
        }
    }

    fn tell(&self, notice: Notice) -> Result<(), String> {
        self.notices.send(notice).map_err(|_| "the call has not taken its keys".to_owned())
    }

    fn supervise(&mut self, traffic: &mut Traffic, start: Instant) -> Result<(), String> {
        let silence = traffic.browser_heard.elapsed();
        if traffic.call_heard.elapsed() > CALL_SILENCE || self.notices.is_closed() {
            Err("it is no longer in the call".to_owned())
        } else if !traffic.has_keys && start.elapsed() > CONNECT_PATIENCE {
            Err("the browser has not connected; is UDP to `rtp_ports` blocked?".to_owned())
        } else if !traffic.has_keys {
            self.shake_hands(traffic, None)
        } else if silence > GONE_AFTER[usize::from(self.sends)] {
            Err("nothing comes from the browser".to_owned())
        } else if self.sends
            && traffic.audio_heard.elapsed() > LETS_GO_AFTER
            && !std::mem::replace(&mut traffic.is_quiet, true)
        {
            self.tell(Notice::Quiet)
        } else {
            Ok(())
        }
    }
}
