//! A SIP phone that says exactly what a test tells it to, over UDP.

use std::{
    net::{SocketAddr, UdpSocket},
    time::Duration,
};

use crate::support::phone::Phone;

#[derive(Debug, Clone)]
pub struct Message(pub String);

impl Message {
    pub fn status(&self) -> u16 {
        self.0.strip_prefix("SIP/2.0 ").map_or(0, |rest| rest[..3].parse().unwrap())
    }

    pub fn header(&self, name: &str) -> &str {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    pub fn media(&self) -> SocketAddr {
        let after = |start| self.0.split(start).nth(1).unwrap().split_whitespace().next().unwrap();
        format!("{}:{}", after("c=IN IP4 "), after("m=audio ")).parse().unwrap()
    }
}

pub struct Agent {
    socket: UdpSocket,
    bridge: SocketAddr,
    name: String,
    pub number: String,
    call_id: u64,
    to_tag: String,
    sequence: u32,
}

pub fn sdp(address: SocketAddr, formats: &str, more: &str) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 {}\r\nt=0 0\r\nm=audio {} RTP/AVP {formats}\r\n{more}",
        address.ip(),
        address.port()
    )
}

pub fn l16(phone: &Phone, more: &str) -> String {
    sdp(
        phone.address(),
        "96 101",
        &format!("a=rtpmap:96 L16/8000\r\na=rtpmap:101 telephone-event/8000\r\n{more}"),
    )
}

pub fn with_body(head: String, body: &str) -> String {
    let kind = if body.starts_with("v=0") { "Content-Type: application/sdp\r\n" } else { "" };
    format!("{head}{kind}Content-Length: {}\r\n\r\n{body}", body.len())
}

impl Agent {
    pub fn new(name: &str, bridge: SocketAddr) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self {
            socket,
            bridge,
            name: name.to_owned(),
            number: crate::CALL.to_owned(),
            call_id: fastrand::u64(..),
            to_tag: String::new(),
            sequence: 0,
        }
    }

    pub fn uri(&self) -> String {
        format!("sip:{}@{}", self.name, self.socket.local_addr().unwrap())
    }

    pub fn send(&self, method: &str, branch: u64, to_tag: &str, headers: &str, body: &str) {
        let Self { bridge, number, call_id, sequence, .. } = self;
        let (own, uri) = (self.socket.local_addr().unwrap(), self.uri());
        let head = format!(
            "{method} sip:{number}@{bridge} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{branch}\r\nFrom: <{uri}>;tag=a\r\n\
             To: <sip:{number}@{bridge}>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence} {method}\r\nContact: <{uri}>\r\nMax-Forwards: 70\r\n{headers}"
        );
        self.socket.send_to(with_body(head, body).as_bytes(), bridge).unwrap();
    }

    /// Gives the final answer. An INVITE is acknowledged, with `late_answer`.
    pub fn request_and_ack(
        &mut self,
        method: &str,
        headers: &str,
        body: &str,
        late_answer: &str,
    ) -> Message {
        let branch = fastrand::u64(..);
        self.sequence += 1;
        self.send(method, branch, &self.to_tag, headers, body);
        let answer = self.receive(|message| {
            message.status() >= 200
                && message.header("CSeq") == format!("{} {method}", self.sequence)
        });
        let to_tag = answer.header("To").split_once('>').map_or("", |parts| parts.1).to_owned();
        if method == "INVITE" {
            self.send("ACK", branch + u64::from(answer.status() == 200), &to_tag, "", late_answer);
            if answer.status() == 200 {
                self.to_tag = to_tag;
            }
        }
        answer
    }

    pub fn request(&mut self, method: &str, headers: &str, body: &str) -> Message {
        self.request_and_ack(method, headers, body, "")
    }

    /// Dials in on L16, and gives the phone that carries it.
    pub fn dial(&mut self, headers: &str) -> (Phone, Message) {
        let phone = Phone::new("127.0.0.1");
        let answer = self.request("INVITE", headers, &l16(&phone, ""));
        assert_eq!(answer.status(), 200, "{answer:?}");
        (phone.connect(answer.media()), answer)
    }

    pub fn receive(&self, is_wanted: impl Fn(&Message) -> bool) -> Message {
        let mut buffer = [0; 8000];
        let mut next = || {
            self.socket
                .recv(&mut buffer)
                .map(|length| Message(String::from_utf8_lossy(&buffer[..length]).into_owned()))
                .unwrap()
        };
        std::iter::repeat_with(&mut next).find(is_wanted).unwrap()
    }

    pub fn expect(&self, method: &str) -> Message {
        self.receive(|message| message.0.starts_with(method))
    }

    pub fn respond(&mut self, request: &Message, status: &str, headers: &str, body: &str) {
        let [via, from, to, call_id, sequence] =
            ["Via", "From", "To", "Call-ID", "CSeq"].map(|name| request.header(name));
        let (tag, uri) = (if to.contains("tag=") { "" } else { ";tag=a" }, self.uri());
        let head = format!(
            "SIP/2.0 {status}\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence}\r\nContact: <{uri}>\r\n{headers}"
        );
        self.socket.send_to(with_body(head, body).as_bytes(), self.bridge).unwrap();
    }

    pub fn towards(self, bridge: SocketAddr) -> Self {
        Self { bridge, ..self }
    }
}
