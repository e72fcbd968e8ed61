//! Requests and responses (RFC 3261, 7). What is read is taken leniently, and what is written is strict.

use std::borrow::Cow;

use super::{
    address::{Address, Uri, Via},
    syntax::split,
};

const COMPACT: [(&str, &str); 11] = [
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("s", "Subject"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

#[derive(Debug, Clone, PartialEq)]
pub struct Header {
    pub name: String,
    pub value: String,
}

/// No value can start another line.
pub fn header(name: &str, value: impl ToString) -> Header {
    Header { name: name.to_owned(), value: value.to_string().replace(char::is_control, " ") }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Message {
    /// Empty in a response.
    pub method: String,
    pub uri: String,
    /// Zero in a request.
    pub status: u16,
    pub headers: Vec<Header>,
    pub body: Vec<u8>,
    /// It can be answered, but only with this status.
    pub fault: Option<u16>,
}

/// The length of the start line and the headers, with the empty line after them.
pub fn head_length(bytes: &[u8]) -> Option<usize> {
    (0..bytes.len()).find_map(|at| match bytes[at..] {
        [b'\n', b'\n', ..] => Some(at + 2),
        [b'\n', b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

/// Some phones write their display names in Latin-1.
pub fn text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), Cow::from)
}

fn is_token(word: &str) -> bool {
    !word.is_empty()
        && word.chars().all(|it| it.is_ascii_alphanumeric() || "-.!%*_+`'~".contains(it))
}

impl Message {
    pub fn request(method: &str, uri: impl ToString, headers: Vec<Header>) -> Self {
        Self { method: method.to_owned(), uri: uri.to_string(), headers, ..Self::default() }
    }

    /// A whole message, such as a datagram.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let (head, rest) = bytes.split_at(head_length(bytes).unwrap_or(bytes.len()));
        let mut message = Self::parse_head(head)?;
        match message.content_length(rest.len()).and_then(|length| rest.get(..length)) {
            Some(body) => message.body = body.to_vec(),
            None => message.fault = Some(400),
        }
        Some(message)
    }

    pub fn parse_head(head: &[u8]) -> Option<Self> {
        let mut lines = head.split(|&byte| byte == b'\n').map(text);
        let mut message = Self::from_start_line(&lines.next()?)?;
        for line in lines.filter(|line| !line.trim().is_empty()) {
            match (line.starts_with([' ', '\t']), message.headers.last_mut(), line.split_once(':'))
            {
                (true, Some(folded), _) => {
                    folded.value.extend((!folded.value.is_empty()).then_some(' '));
                    folded.value += &header("", line.trim()).value;
                }
                (_, _, Some((name, value))) if is_token(name.trim()) => {
                    let long = COMPACT.iter().find(|pair| pair.0.eq_ignore_ascii_case(name.trim()));
                    message
                        .headers
                        .push(header(long.map_or(name.trim(), |pair| pair.1), value.trim()));
                }
                // A broken header that nobody needs must not cost a call.
                _ => {}
            }
        }
        Some(message)
    }

    fn from_start_line(line: &str) -> Option<Self> {
        let words: Vec<_> = line.split_ascii_whitespace().take(4).collect();
        let is_version =
            |word: &str| word.get(..4).is_some_and(|it| it.eq_ignore_ascii_case("SIP/"));
        match words[..] {
            [version, status, ..] if is_version(version) => {
                let status = status.parse().ok().filter(|status| (100..700).contains(status))?;
                Some(Self { status, ..Self::default() })
            }
            [method, uri, version] if is_token(method) && is_version(version) => {
                let fault = (&version[4..] != "2.0").then_some(505);
                Some(Self { fault, ..Self::request(method, uri, Vec::new()) })
            }
            _ => None,
        }
    }

    /// `otherwise` if it gives none, and `None` if that is no number.
    pub fn content_length(&self, otherwise: usize) -> Option<usize> {
        self.get("Content-Length").map_or(Some(otherwise), |length| length.parse().ok())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut head = match self.status {
            0 => format!("{} {} SIP/2.0\r\n", self.method, self.uri),
            status => format!("SIP/2.0 {status} {}\r\n", reason(status)),
        };
        for Header { name, value } in &self.headers {
            head.extend([name, ": ", value, "\r\n"]);
        }
        head += &format!("Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }

    pub fn with_body(mut self, kind: &str, body: impl Into<Vec<u8>>) -> Self {
        self.headers.push(header("Content-Type", kind));
        self.body = body.into();
        self
    }

    /// Each line with this name.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.headers
            .iter()
            .filter(move |it| it.name.eq_ignore_ascii_case(name))
            .map(|it| it.value.as_str())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// Each value of a header that is a list, on however many lines.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a str> {
        self.all(name).flat_map(|line| split(line, ','))
    }

    pub fn lists(&self, name: &str, token: &str) -> bool {
        self.list(name).any(|value| value.eq_ignore_ascii_case(token))
    }

    pub fn copy(&self, name: &str) -> Vec<Header> {
        self.all(name).map(|value| header(name, value)).collect()
    }

    pub fn call_id(&self) -> &str {
        self.get("Call-ID").unwrap_or_default()
    }

    /// The number and the method of its CSeq.
    pub fn sequence(&self) -> Option<(u32, &str)> {
        let (number, method) = self.get("CSeq")?.split_once(' ')?;
        Some((number.parse().ok()?, method.trim()))
    }

    pub fn number(&self) -> u32 {
        self.sequence().map_or(0, |(number, _)| number)
    }

    pub fn via(&self) -> Option<Via<'_>> {
        Via::parse(self.list("Via").next()?)
    }

    /// That of From or To, or empty.
    pub fn tag(&self, name: &str) -> String {
        self.get(name).and_then(|value| Address::parse(value).parameter("tag")).unwrap_or_default()
    }

    pub fn contact(&self) -> Option<Uri> {
        self.list("Contact")
            .find_map(|value| Address::parse(value).uri().filter(|uri| uri.place.is_some()))
    }

    /// In lower case, without parameters.
    pub fn content_type(&self) -> String {
        let kind = self.get("Content-Type").and_then(|value| value.split(';').next());
        kind.unwrap_or_default().trim().to_ascii_lowercase()
    }

    pub fn body_text(&self) -> Cow<'_, str> {
        text(&self.body)
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// For a log.
    pub fn outcome(&self) -> String {
        format!("{} {}", self.status, reason(self.status))
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        200 => "OK",
        302 => "Moved Temporarily",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        417 => "Unknown Resource-Priority",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        491 => "Request Pending",
        500 => "Server Internal Error",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        603 => "Decline",
        _ => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_folded_and_latin_1_headers_are_read() {
        let bytes = b"\r\nBYE sip:a@b SIP/2.0\nf: \"M\xfcller\"\n <sip:m@b>;tag=1\nK : a,\n\tb\nsupported: c\nbroken\nl: 2\n\nhi!";
        let message = Message::parse(bytes).unwrap();
        assert_eq!(message.get("From"), Some("\"Müller\" <sip:m@b>;tag=1"));
        assert!(message.list("Supported").eq(["a", "b", "c"]));
        assert_eq!((&message.body[..], message.fault), (&b"hi"[..], None));
        assert_eq!(Message::parse(&bytes[..bytes.len() - 2]).unwrap().fault, Some(400));
    }
}
