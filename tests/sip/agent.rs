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

    pub fn body(&self) -> &str {
        self.0.split_once("\r\n\r\n").unwrap().1
    }

    /// A field of a challenge, or of the answer to one.
    pub fn field(&self, header: &str, name: &str) -> &str {
        let mut fields = self.header(header).trim_start_matches("Digest ").split(", ");
        fields
            .find_map(|field| field.strip_prefix(name)?.strip_prefix('='))
            .unwrap_or_default()
            .trim_matches('"')
    }

    pub fn media(&self) -> SocketAddr {
        let after = |start| self.0.split(start).nth(1).unwrap().split_whitespace().next().unwrap();
        let host =
            if self.0.contains("c=IN IP4 ") { after("c=IN IP4 ") } else { after("c=IN IP6 ") };
        SocketAddr::new(host.parse().unwrap(), after("m=audio ").parse().unwrap())
    }
}

pub struct Agent {
    socket: UdpSocket,
    bridge: SocketAddr,
    name: String,
    pub number: String,
    /// In place of its own URI.
    pub from: Option<String>,
    pub contact: Option<String>,
    call_id: u64,
    to_tag: String,
    sequence: u32,
}

pub fn sdp(address: SocketAddr, formats: &str, more: &str) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP{} {}\r\nt=0 0\r\nm=audio {} RTP/AVP {formats}\r\n{more}",
        if address.is_ipv4() { 4 } else { 6 },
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

/// The sum of `parts` by `md5sum` or its like.
pub fn digest(program: &str, parts: &[&str]) -> String {
    let sum = String::from_utf8(crate::support::pipe(program, parts.join(":").as_bytes())).unwrap();
    sum.split(' ').next().unwrap().to_owned()
}

pub fn with_body(head: String, body: &str) -> String {
    let kind = if body.starts_with("v=0") { "Content-Type: application/sdp\r\n" } else { "" };
    format!("{head}{kind}Content-Length: {}\r\n\r\n{body}", body.len())
}

impl Agent {
    pub fn new(name: &str, bridge: SocketAddr) -> Self {
        Self::at("127.0.0.1:0", name, bridge)
    }

    pub fn at(address: &str, name: &str, bridge: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self {
            socket,
            bridge,
            name: name.to_owned(),
            number: crate::CALL.to_owned(),
            from: None,
            contact: None,
            call_id: fastrand::u64(..),
            to_tag: String::new(),
            sequence: 0,
        }
    }

    pub fn uri(&self) -> String {
        format!("sip:{}@{}", self.name, self.socket.local_addr().unwrap())
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    fn contact(&self) -> String {
        self.contact.clone().unwrap_or(self.uri())
    }

    /// A request in the dialog of an INVITE that it has been sent. Gives the answer.
    pub fn request_back(&mut self, invite: &Message, method: &str, body: &str) -> Message {
        self.sequence += 1;
        let [from, to, call_id] = ["To", "From", "Call-ID"].map(|name| invite.header(name));
        let head = format!(
            "{method} sip:{} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK{}\r\nFrom: {from};tag=a\r\nTo: {to}\r\n\
             Call-ID: {call_id}\r\nCSeq: {} {method}\r\n",
            self.bridge,
            self.address(),
            fastrand::u64(..),
            self.sequence
        );
        self.socket.send_to(with_body(head, body).as_bytes(), self.bridge).unwrap();
        self.receive(|message| message.status() >= 200)
    }

    /// Takes the next request with this method, and says yes.
    pub fn accept(&mut self, method: &str) -> Message {
        let request = self.expect(method);
        self.respond(&request, "200 OK", "", "");
        request
    }

    /// The next INVITE that is not a repeat of `last`.
    pub fn expect_after(&self, last: &Message) -> Message {
        self.receive(|it| it.0.starts_with("INVITE") && it.header("Via") != last.header("Via"))
    }

    pub fn send(&self, method: &str, branch: u64, to_tag: &str, headers: &str, body: &str) {
        let Self { bridge, number, call_id, sequence, .. } = self;
        let (own, contact) = (self.address(), self.contact());
        let from = self.from.clone().unwrap_or(format!("<{}>", self.uri()));
        let head = format!(
            "{method} sip:{number}@{bridge} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{branch}\r\nFrom: {from};tag=a\r\n\
             To: <sip:{number}@{bridge}>{to_tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence} {method}\r\nContact: <{contact}>\r\nMax-Forwards: 70\r\n{headers}"
        );
        // As Latin-1, for a display name that needs it.
        let text = with_body(head, body);
        let bytes: Vec<_> = text.chars().map(|letter| letter as u8).collect();
        self.socket.send_to(&bytes, bridge).unwrap();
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
        let (tag, uri) = (if to.contains("tag=") { "" } else { ";tag=a" }, self.contact());
        let head = format!(
            "SIP/2.0 {status}\r\nVia: {via}\r\nFrom: {from}\r\nTo: {to}{tag}\r\nCall-ID: {call_id}\r\nCSeq: {sequence}\r\nContact: <{uri}>\r\n{headers}"
        );
        self.socket.send_to(with_body(head, body).as_bytes(), self.bridge).unwrap();
    }

    pub fn towards(self, bridge: SocketAddr) -> Self {
        Self { bridge, ..self }
    }
}
