//! Cutting a stream into messages (RFC 3261, 18.3).

use super::message::{Message, head_length};

pub const LONGEST_MESSAGE: usize = 64 << 10;

#[derive(Debug, PartialEq)]
pub enum Frame {
    Message(Message),
    /// The peer asks whether the connection is alive (RFC 5626, 4.4.1).
    Ping,
    /// Nothing after this can be read.
    Broken(&'static str),
}

#[derive(Default)]
pub struct Framer {
    unread: Vec<u8>,
    /// So much holds no end of a head.
    searched: usize,
    /// A head that waits for a body of this length.
    head: Option<(Message, usize)>,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
    }

    pub fn next_frame(&mut self) -> Option<Frame> {
        if self.head.is_none() {
            let blank = self.unread.len() - self.unread.trim_ascii_start().len();
            if self.unread[..blank].ends_with(b"\r\n\r\n") {
                self.take(blank);
                return Some(Frame::Ping);
            }
            let from = self.searched.max(blank);
            let Some(length) = head_length(&self.unread[from..]).map(|length| from + length) else {
                self.searched = self.unread.len().saturating_sub(2);
                return (self.unread.len() > LONGEST_MESSAGE)
                    .then_some(Frame::Broken("a message is too long"));
            };
            let Some(head) = Message::parse_head(&self.take(length)[blank..]) else {
                return Some(Frame::Broken("this is not SIP"));
            };
            match head.content_length(0) {
                Some(body) if body <= LONGEST_MESSAGE.saturating_sub(length) => {
                    self.head = Some((head, body))
                }
                _ => return Some(Frame::Broken("a Content-Length is wrong or too high")),
            }
        }
        let available = self.unread.len();
        let (head, length) = self.head.take_if(|(_, length)| *length <= available)?;
        Some(Frame::Message(Message { body: self.take(length), ..head }))
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        self.searched = 0;
        self.unread.drain(..length).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_whole_however_the_stream_is_cut() {
        let one = b"\r\nMESSAGE sip:a@b SIP/2.0\r\nl: 4\r\n\r\n\r\n\r\n";
        let stream = [&one[..], one, b"\r\n\r\n"].concat();
        for size in 1..stream.len() {
            let (mut framer, mut frames) = (Framer::default(), Vec::new());
            for part in stream.chunks(size) {
                framer.push(part);
                frames.extend(std::iter::from_fn(|| framer.next_frame()));
            }
            let message = || Frame::Message(Message::parse(one).unwrap());
            assert_eq!(frames, [message(), message(), Frame::Ping], "{size}");
        }
    }
}
