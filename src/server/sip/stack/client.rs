//! Our requests, repeated until they are answered (RFC 3261, 17.1).

use std::{collections::HashMap, fmt, io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout_at},
};
use tracing::debug;

use super::{
    flow::Flow,
    message::{Header, Message, header},
    network::Received,
};

pub const T1: Duration = Duration::from_millis(500);
pub const T2: Duration = Duration::from_secs(4);
/// 64 × T1.
pub const LIFETIME: Duration = Duration::from_secs(32);

/// A proxy that says 100 and no more for this long is passed over, if there is another.
const ONLY_TRYING: Duration = Duration::from_secs(6);

/// Why a request has no answer.
#[derive(Debug)]
pub struct Silence(pub String);

impl From<io::Error> for Silence {
    fn from(why: io::Error) -> Self {
        Self(why.to_string())
    }
}

impl fmt::Display for Silence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The branch, and the method.
type Key = (String, String);

fn key_of(message: &Message) -> Option<Key> {
    Some((message.via()?.parameter("branch")?, message.sequence()?.1.to_owned()))
}

#[derive(Default)]
pub struct Clients(Mutex<HashMap<Key, mpsc::UnboundedSender<Received>>>);

impl Clients {
    /// `request` has its Via.
    pub fn start(self: &Arc<Self>, request: Message, flow: Flow) -> io::Result<Outgoing> {
        let key = key_of(&request).ok_or(io::ErrorKind::InvalidInput)?;
        let ((sender, responses), now) = (mpsc::unbounded_channel(), Instant::now());
        self.0.lock().insert(key.clone(), sender);
        let repeat = (!flow.is_reliable()).then_some(Repeat { at: now + T1, interval: T1 });
        let outgoing = Outgoing {
            clients: self.clone(),
            key,
            request,
            flow,
            responses,
            repeat,
            deadline: Some(now + LIFETIME),
            is_proceeding: false,
            is_hurried: false,
        };
        outgoing.flow.send(&outgoing.request.to_bytes())?;
        Ok(outgoing)
    }

    pub fn take(&self, received: Received) {
        let clients = self.0.lock();
        let waiting = key_of(&received.message).and_then(|key| clients.get(&key));
        if waiting.is_none_or(|waiting| {
            received.message.fault.is_some() || waiting.send(received).is_err()
        }) {
            debug!("a SIP response is malformed, or nobody waits for it");
        }
    }
}

#[derive(Clone, Copy)]
struct Repeat {
    at: Instant,
    interval: Duration,
}

pub struct Outgoing {
    clients: Arc<Clients>,
    key: Key,
    pub request: Message,
    pub flow: Flow,
    responses: mpsc::UnboundedReceiver<Received>,
    repeat: Option<Repeat>,
    /// An INVITE that rings has none.
    deadline: Option<Instant>,
    /// Some response has come.
    pub is_proceeding: bool,
    /// There is another way to try.
    is_hurried: bool,
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

impl Outgoing {
    fn is_invite(&self) -> bool {
        self.request.method == "INVITE"
    }

    /// Gives up unless some response comes within `patience`.
    pub fn hurry(&mut self, patience: Duration) {
        self.deadline = Some(Instant::now() + patience);
        self.is_hurried = true;
    }

    /// It is not sent again, but a late response still comes.
    pub fn give_up(&mut self) {
        self.is_hurried = false;
        self.repeat = None;
        self.deadline = Some(Instant::now() + LIFETIME);
    }

    /// The next response. Cancelling this loses nothing.
    pub async fn next(&mut self) -> Result<Received, Silence> {
        loop {
            tokio::select! {
                biased;
                Some(received) = self.responses.recv() => {
                    if self.is_invite() {
                        self.repeat = None;
                        self.is_hurried &= received.message.status == 100;
                        self.deadline = self.is_hurried.then(|| Instant::now() + ONLY_TRYING);
                    } else if !self.is_proceeding {
                        self.deadline = Some(Instant::now() + LIFETIME);
                    }
                    self.is_proceeding = true;
                    return Ok(received);
                }
                () = until(self.deadline) => return Err(Silence(format!("{} does not answer", self.flow))),
                () = until(self.repeat.map(|repeat| repeat.at)) => self.send_again()?,
                () = self.flow.closed(), if !self.is_proceeding => {
                    // An answer that came just before the end may still be on its way here.
                    let last = timeout_at(Instant::now() + T1 / 10, self.responses.recv()).await;
                    return last.ok().flatten().ok_or_else(|| Silence(format!("{} has closed the connection", self.flow)));
                }
            }
        }
    }

    pub async fn final_response(&mut self) -> Result<Received, Silence> {
        loop {
            let received = self.next().await?;
            if received.message.status >= 200 {
                return Ok(received);
            }
        }
    }

    fn send_again(&mut self) -> io::Result<()> {
        let longest = if self.is_invite() { LIFETIME } else { T2 };
        if let Some(repeat) = &mut self.repeat {
            repeat.interval = (2 * repeat.interval).min(longest);
            repeat.at = Instant::now() + repeat.interval;
        }
        self.flow.send(&self.request.to_bytes())
    }

    /// An ACK or a CANCEL, which belongs to the INVITE's own transaction (9.1, 17.1.1.3).
    fn sibling(&self, method: &str, to: Vec<Header>) -> Message {
        let copied =
            ["Via", "Route", "Max-Forwards", "From", "Call-ID"].map(|name| self.request.copy(name));
        let sequence = header("CSeq", format!("{} {method}", self.request.number()));
        Message::request(method, &self.request.uri, [copied.concat(), to, vec![sequence]].concat())
    }

    /// Only once some response has come.
    pub fn cancel(&self, reason: Header) -> io::Result<Outgoing> {
        let mut cancel = self.sibling("CANCEL", self.request.copy("To"));
        cancel.headers.push(reason);
        self.clients.start(cancel, self.flow.clone())
    }

    /// Acknowledges a final response to an INVITE other than 2xx, and any repeats of it.
    pub fn acknowledge_refusal(self, response: &Message) {
        let (ack, flow) = (self.sibling("ACK", response.copy("To")).to_bytes(), self.flow.clone());
        let send = move || {
            if let Err(why) = flow.send(&ack) {
                debug!(%why, "an ACK could not be sent");
            }
        };
        send();
        if !self.flow.is_reliable() {
            self.linger(move |_| send());
        }
    }

    /// Shows `take` the final responses that follow the first.
    pub fn linger(mut self, mut take: impl FnMut(Received) + Send + 'static) {
        self.request = Message::default();
        tokio::spawn(async move {
            let end = Instant::now() + LIFETIME;
            while let Ok(Some(received)) = timeout_at(end, self.responses.recv()).await {
                if received.message.status >= 200 {
                    take(received);
                }
            }
            drop(self);
        });
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.clients.0.lock().remove(&self.key);
    }
}
