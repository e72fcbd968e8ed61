//! Peers' requests: each is passed on once, and its answer is repeated as needed (RFC 3261, 17.2).

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout},
};
use tracing::debug;

use super::{
    client::{LIFETIME, T1, T2},
    flow::Flow,
    message::{Header, Message, header},
    network::Received,
    syntax::{split, token},
};

/// For anyone, and then for trusted peers and dialogs, so that strangers cannot lock those out.
const MOST_TRANSACTIONS: [usize; 2] = [16_384, 49_152];
const MOST_KEPT_BYTES: [usize; 2] = [16 << 20, 64 << 20];

#[derive(Default)]
struct Transaction {
    /// For a request that is repeated.
    response: Box<[u8]>,
    is_cancelled: bool,
}

#[derive(Default)]
struct Table {
    transactions: HashMap<u64, Transaction>,
    /// Oldest first.
    expiries: VecDeque<(Instant, u64)>,
    kept_bytes: usize,
    /// The INVITEs that are under way, by what their ACKs will have in common with them.
    invites: HashMap<u64, oneshot::Sender<Message>>,
}

#[derive(Default)]
pub struct Servers {
    table: Mutex<Table>,
    hasher: RandomState,
}

impl Servers {
    fn origin(&self, request: &Message) -> u64 {
        self.hasher.hash_one((request.call_id(), request.tag("From"), request.number()))
    }

    /// Old equipment makes no branch unique, so the rest counts too (17.2.3).
    fn key(&self, request: &Message, method: &str) -> u64 {
        let via =
            request.via().map(|via| (via.parameter("branch"), via.sent_by.host, via.sent_by.port));
        self.hasher.hash_one((via, self.origin(request), method))
    }

    /// Gives a request that is new, well formed and for its user to answer. With `latch`, answers go
    /// to the port that it came from.
    pub fn take(
        self: &Arc<Self>,
        received: Received,
        is_known: bool,
        latch: bool,
    ) -> Option<Incoming> {
        let Received { message: request, flow } = received;
        if request.method == "ACK" {
            let waiting = self.table.lock().invites.remove(&self.origin(&request))?;
            return waiting.send(request).ok().and(None);
        }
        let via = request.via()?;
        let mut back = flow.clone();
        if !(flow.is_reliable() || latch || via.parameter("rport").is_some()) {
            back.peer.set_port(via.sent_by.port.unwrap_or(flow.transport.usual_port()));
        }
        let key = self.key(&request, &request.method);
        self.begin(key, &back, is_known)?;
        let mut incoming = Incoming {
            servers: self.clone(),
            key,
            request,
            flow,
            back,
            own_tag: token(),
            ack: None,
        };
        match incoming.fault().or_else(|| incoming.enter()) {
            Some(status) => incoming.reply(status, Vec::new()),
            None => return Some(incoming),
        }
        None
    }

    fn begin(&self, key: u64, back: &Flow, is_known: bool) -> Option<()> {
        let mut table = self.table.lock();
        if let Some(known) = table.transactions.get(&key) {
            if !known.response.is_empty() {
                send(back, &known.response);
            }
            return None;
        }
        if !fits(table.transactions.len(), table.kept_bytes, is_known) {
            debug!(peer = %back, "there are too many SIP transactions");
            return None;
        }
        table.transactions.insert(key, Transaction::default());
        table.expiries.push_back((Instant::now() + LIFETIME, key));
        Some(())
    }

    pub fn sweep(&self) {
        let (table, now) = (&mut *self.table.lock(), Instant::now());
        while let Some((_, key)) = table.expiries.pop_front_if(|(expiry, _)| *expiry <= now) {
            table.kept_bytes -= table.transactions.remove(&key).map_or(0, |it| it.response.len());
        }
        if table.transactions.is_empty() {
            table.transactions.shrink_to_fit();
            table.expiries.shrink_to_fit();
        }
    }
}

fn fits(transactions: usize, kept_bytes: usize, is_known: bool) -> bool {
    transactions < MOST_TRANSACTIONS[usize::from(is_known)]
        && kept_bytes < MOST_KEPT_BYTES[usize::from(is_known)]
}

/// An answer that cannot leave is like one that is lost.
fn send(flow: &Flow, bytes: &[u8]) {
    if let Err(why) = flow.send(bytes) {
        debug!(peer = %flow, %why, "a SIP response could not be sent");
    }
}

pub struct Incoming {
    servers: Arc<Servers>,
    key: u64,
    pub request: Message,
    /// Where it has come from.
    pub flow: Flow,
    back: Flow,
    /// For a To header that has none yet.
    pub own_tag: String,
    ack: Option<oneshot::Receiver<Message>>,
}

impl Incoming {
    fn fault(&self) -> Option<u16> {
        let request = &self.request;
        let is_whole = ["From", "To", "Call-ID"]
            .iter()
            .all(|name| request.get(name).is_some_and(|it| !it.is_empty()))
            && request.sequence().is_some_and(|(_, method)| method == request.method);
        request.fault.or((!is_whole).then_some(400))
    }

    /// Gives the status if the request ends here.
    fn enter(&mut self) -> Option<u16> {
        let (servers, mut table) = (&self.servers, self.servers.table.lock());
        match self.request.method.as_str() {
            "CANCEL" => {
                let invite = table.transactions.get_mut(&servers.key(&self.request, "INVITE"));
                Some(invite.map_or(481, |invite| {
                    invite.is_cancelled = true;
                    200
                }))
            }
            // 8.2.2.2: it has come a second time by another way.
            "INVITE" if table.invites.contains_key(&servers.origin(&self.request)) => Some(482),
            "INVITE" => {
                let (sender, ack) = oneshot::channel();
                table.invites.insert(servers.origin(&self.request), sender);
                self.ack = Some(ack);
                None
            }
            _ => None,
        }
    }

    /// Whether a CANCEL has come for it.
    pub fn is_cancelled(&self) -> bool {
        self.servers.table.lock().transactions.get(&self.key).is_some_and(|it| it.is_cancelled)
    }

    /// 8.2.6, with the source in the topmost Via (18.2.1; RFC 3581).
    pub fn response(&self, status: u16, more: Vec<Header>) -> Message {
        let (request, source) = (&self.request, self.flow.peer);
        let mut headers: Vec<_> = request.list("Via").map(|via| header("Via", via)).collect();
        if let Some((top, via)) = headers.first_mut().zip(request.via()) {
            let is_theirs = |part: &&str| {
                let name = part.split('=').next().unwrap_or_default().trim();
                !["rport", "received"].iter().any(|ours| name.eq_ignore_ascii_case(ours))
            };
            top.value = Vec::from_iter(split(&top.value, ';').filter(is_theirs)).join(";");
            let asks_for_port = via.parameter("rport").is_some();
            if asks_for_port || via.sent_by.ip() != Some(source.ip()) {
                top.value += &format!(";received={}", source.ip());
            }
            if asks_for_port {
                top.value += &format!(";rport={}", source.port());
            }
        }
        if request.method == "INVITE" && (101..300).contains(&status) {
            headers.extend(request.copy("Record-Route"));
        }
        headers.extend(request.copy("From"));
        headers.extend(request.get("To").map(|to| {
            match status > 100 && request.tag("To").is_empty() {
                true => header("To", format!("{to};tag={}", self.own_tag)),
                false => header("To", to),
            }
        }));
        headers.extend([request.copy("Call-ID"), request.copy("CSeq"), more].concat());
        Message { status, headers, ..Message::default() }
    }

    /// It is repeated only if the request is, which is all that a stranger gets.
    pub fn reply(&self, status: u16, headers: Vec<Header>) {
        self.send_and_keep(&self.response(status, headers).to_bytes());
    }

    pub fn reply_with(&self, response: &Message) {
        self.send_and_keep(&response.to_bytes());
    }

    fn send_and_keep(&self, bytes: &[u8]) {
        let table = &mut *self.servers.table.lock();
        if self.flow.is_reliable() && self.request.method != "INVITE" {
            table.transactions.remove(&self.key);
        } else if let Some(transaction) =
            table.transactions.get_mut(&self.key).filter(|_| !self.flow.is_reliable())
        {
            table.kept_bytes += bytes.len();
            table.kept_bytes -= std::mem::replace(&mut transaction.response, bytes.into()).len();
        }
        send(&self.back, bytes);
    }

    /// Sends the final response to an INVITE at once. The future repeats it, and gives the ACK.
    pub fn finish(mut self, response: &Message) -> impl Future<Output = Option<Message>> + use<> {
        let (bytes, repeats) =
            (response.to_bytes(), response.is_success() || !self.flow.is_reliable());
        self.send_and_keep(&bytes);
        async move {
            let (end, mut interval) = (Instant::now() + LIFETIME, T1);
            while Instant::now() < end {
                if let Ok(ack) = timeout(interval, self.ack.as_mut()?).await {
                    return ack.ok();
                }
                if repeats {
                    send(&self.back, &bytes);
                }
                interval = (2 * interval).min(T2).min(end - Instant::now());
            }
            None
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if self.ack.take().is_some() {
            let (origin, mut table) =
                (self.servers.origin(&self.request), self.servers.table.lock());
            if table.invites.get(&origin).is_some_and(oneshot::Sender::is_closed) {
                table.invites.remove(&origin);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_requests_are_limited_and_leave_room_for_a_trusted_peer() {
        let room =
            |is_known, each| (0..).take_while(|&count| fits(count, count * each, is_known)).count();
        assert_eq!([room(false, 500), room(true, 500), room(false, 8192)], [16_384, 49_152, 2048]);
    }
}
