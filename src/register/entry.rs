//! An entry in a list of dispatchers: a name, or a SIP address whose user part is the name. Nothing here
//! allocates.

use arrayvec::ArrayVec;

use crate::Name;

fn user_part(entry: &str) -> Option<&str> {
    let (scheme, rest) = entry.split_once(':')?;
    let is_sip = ["sip", "sips"].iter().any(|known| scheme.eq_ignore_ascii_case(known));
    rest.split_once('@').filter(|_| is_sip).map(|(user, _)| user)
}

pub fn is_address(entry: &str) -> bool {
    user_part(entry).is_some()
}

/// The user part as it stands, or else all of the entry.
pub fn written_name(entry: &str) -> &str {
    user_part(entry).unwrap_or(entry)
}

/// A user part is unescaped, and loses its parameters (RFC 3261, 19.1.1 and 19.1.4).
pub fn name_in(entry: &str) -> Option<Name> {
    let plain = user_part(entry).and_then(|user| unescaped(user.split([';', ':']).next()?));
    plain.or_else(|| Name::new(written_name(entry)).ok())
}

fn unescaped(user: &str) -> Option<Name> {
    let (mut octets, mut rest) = (ArrayVec::<u8, 124>::new(), user.as_bytes());
    while let [first, after @ ..] = rest {
        let mut octet = [*first];
        let digits = after.get(..2).filter(|_| *first == b'%');
        let is_escape =
            digits.is_some_and(|digits| hex::decode_to_slice(digits, &mut octet).is_ok());
        octets.try_push(octet[0]).ok()?;
        rest = if is_escape { &after[2..] } else { after };
    }
    let text = str::from_utf8(&octets).ok();
    Name::new(text.filter(|it| !it.trim().is_empty() && !it.contains(char::is_control))?).ok()
}

/// Either spelling is theirs.
pub fn names(entry: &str, name: &Name) -> bool {
    written_name(entry) == name.as_str() || is_address(entry) && name_in(entry) == Some(*name)
}

pub fn is_listed(list: &[String], name: &Name) -> bool {
    list.iter().any(|entry| names(entry, name))
}
