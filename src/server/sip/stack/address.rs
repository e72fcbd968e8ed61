//! URIs, and the headers that hold addresses (RFC 3261, 19.1 and 20).

use std::{fmt, net::IpAddr};

use percent_encoding::percent_decode_str;

use super::syntax::{outside_quotes, parameter};

/// A `sip:`, `sips:` or `tel:` URI.
#[derive(Debug, Clone, PartialEq)]
pub struct Uri {
    /// As it was written, but for any headers.
    text: String,
    pub is_secure: bool,
    /// Unescaped, and without a password or parameters.
    pub user: Option<String>,
    /// A telephone number has none.
    pub place: Option<Place>,
    parameters: String,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Place {
    /// In lower case, and without brackets.
    pub host: String,
    pub port: Option<u16>,
}

impl Place {
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = match text.strip_prefix('[') {
            Some(rest) => {
                rest.split_once(']').filter(|(host, _)| host.parse::<IpAddr>().is_ok())?
            }
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let port = match port.trim() {
            "" => None,
            port => Some(port.strip_prefix(':')?.trim().parse().ok().filter(|&port| port != 0)?),
        };
        let host = host.trim().to_ascii_lowercase();
        let is_host = |letter: char| letter.is_ascii_alphanumeric() || "-._:".contains(letter);
        (!host.is_empty() && host.chars().all(is_host)).then_some(Self { host, port })
    }

    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok().map(|ip: IpAddr| ip.to_canonical())
    }
}

impl Uri {
    pub fn parse(text: &str) -> Option<Self> {
        if text.contains(|it: char| it.is_whitespace() || it.is_control() || "<>\"".contains(it)) {
            return None;
        }
        let (scheme, rest) = text.split_once(':')?;
        let scheme = scheme.to_ascii_lowercase();
        let user_in = |part: &str| {
            let user = percent_decode_str(part.split([';', ':']).next()?).decode_utf8_lossy();
            Some(user.into_owned()).filter(|user| !user.is_empty())
        };
        if scheme == "tel" {
            // RFC 3966, 5.1.1: these only help the eye.
            let user = Some(user_in(rest)?.replace(['-', '.', '(', ')'], ""));
            return Some(Self {
                text: text.to_owned(),
                is_secure: false,
                user,
                place: None,
                parameters: String::new(),
            });
        }
        let is_secure = ["sip", "sips"].iter().position(|known| *known == scheme)? == 1;
        // The user part may hold `;` and `?`, so it is taken off first.
        let (user, rest) = rest.split_once('@').unwrap_or(("", rest));
        let (located, headers) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let (place, parameters) = located.split_once(';').unwrap_or((located, ""));
        Some(Self {
            text: text[..text.len() - headers.len()].to_owned(),
            is_secure,
            user: user_in(user),
            place: Some(Place::parse(place)?),
            parameters: parameters.to_owned(),
        })
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        parameter(&self.parameters, ';', name).map(|value| value.to_ascii_lowercase())
    }

    /// Without the parameters that say how it is reached, which a To header may not have (19.1.1).
    pub fn for_to_header(&self) -> String {
        let bare = self.text[..self.text.len() - self.parameters.len()].trim_end_matches(';');
        let user = self.parameter("user").map(|kind| format!(";user={kind}"));
        format!("{bare}{}", user.unwrap_or_default())
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// One value of From, To, Contact, Route and their like.
pub struct Address<'a> {
    uri: &'a str,
    parameters: &'a str,
}

impl<'a> Address<'a> {
    pub fn parse(text: &'a str) -> Self {
        // A display name can have brackets of its own, even without quotes.
        let mut bracketed = outside_quotes(text)
            .filter(|&(_, letter)| letter == '<')
            .map_while(|(at, _)| text[at + 1..].split_once('>'))
            .take(8);
        let (uri, parameters) = bracketed
            .find(|(uri, _)| uri.contains(':'))
            .unwrap_or_else(|| text.split_once(';').unwrap_or((text, "")));
        Self { uri: uri.trim(), parameters }
    }

    pub fn uri(&self) -> Option<Uri> {
        Uri::parse(self.uri)
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        parameter(self.parameters, ';', name)
    }
}

pub struct Via<'a> {
    pub sent_by: Place,
    parameters: &'a str,
}

impl<'a> Via<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (front, parameters) = text.split_once(';').unwrap_or((text, ""));
        let (_transport, sent_by) =
            front.rsplit_once('/')?.1.trim().split_once(char::is_whitespace)?;
        Some(Self { sent_by: Place::parse(sent_by.trim())?, parameters })
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        parameter(self.parameters, ';', name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_equipment_writes_them() {
        for (written, user, host, port) in [
            ("<sip:desk;tgrp=1;trunk-context=x@pbx:5070;lr>;tag=a", "desk", "pbx", Some(5070)),
            (r#""Desk <West>" <SIP:%2B4930123@PBX?Subject=x> ; tag = a"#, "+4930123", "pbx", None),
            ("Desk <West> <sips:a?b:secret@[::1]:5061>;tag=a", "a?b", "::1", Some(5061)),
            (r#"sip:desk@10.0.0.1;+sip.instance="<urn:x;y>";tag=a"#, "desk", "10.0.0.1", None),
            ("<tel:+49-30-(1)23;phone-context=x>;tag=a", "+4930123", "", None),
        ] {
            let address = Address::parse(written);
            let uri = address.uri().unwrap();
            let place = uri.place.clone().unwrap_or(Place { host: String::new(), port: None });
            assert_eq!(
                (uri.user.as_deref(), place.host.as_str(), place.port),
                (Some(user), host, port)
            );
            assert!(
                address.parameter("tag").unwrap() == "a" && !uri.to_string().contains("Subject")
            );
        }
        for wrong in
            ["http://pbx", "sip:a@", "sip:a@b:0", "sip:a@b:65536", "sip:a b@c", "sip:a@[b]"]
        {
            assert_eq!(Uri::parse(wrong), None);
        }
    }

    #[test]
    fn a_via_may_have_spaces() {
        let via = Via::parse("SIP / 2.0 / UDP  pbx : 5070 ; rport ; branch = z9").unwrap();
        assert_eq!((via.sent_by.port, via.parameter("branch").unwrap()), (Some(5070), "z9".into()));
    }
}
