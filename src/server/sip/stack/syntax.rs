//! Lists, parameters and quoted text (RFC 3261, 25.1).

/// Each character that stands outside quotes, with its place.
pub fn outside_quotes(text: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.char_indices().filter(move |&(_, letter)| {
        let was_quoted = is_quoted;
        match letter {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = is_quoted,
            '"' => is_quoted = !is_quoted,
            _ => {}
        }
        !was_quoted && !is_quoted
    })
}

/// The parts that are not empty. A separator in quotes or angle brackets is none.
pub fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_bracketed = false;
    let ends = outside_quotes(text).filter(move |&(_, letter)| {
        is_bracketed = letter == '<' || is_bracketed && letter != '>';
        letter == separator && !is_bracketed
    });
    let mut start = 0;
    let parts = ends
        .map(|(at, _)| at)
        .chain([text.len()])
        .map(move |end| text[std::mem::replace(&mut start, end + 1)..end].trim());
    parts.filter(|part| !part.is_empty())
}

/// The value of `name` among parts such as `name=value`, without quotes. A bare name has an empty one.
pub fn parameter(text: &str, separator: char, name: &str) -> Option<String> {
    split(text, separator).find_map(|part| {
        let (key, value) = part.split_once('=').unwrap_or((part, ""));
        key.trim().eq_ignore_ascii_case(name).then(|| unquoted(value.trim()))
    })
}

fn unquoted(text: &str) -> String {
    let Some(inner) = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return text.to_owned();
    };
    let mut letters = inner.chars();
    std::iter::from_fn(|| {
        letters.next().and_then(|it| if it == '\\' { letters.next() } else { Some(it) })
    })
    .collect()
}

/// Any text as one quoted string. Control characters become spaces.
pub fn quoted(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace(char::is_control, " ").replace('\\', "\\\\").replace('"', "\\\"")
    )
}

/// For a tag, a branch or a Call-ID (19.3).
pub fn token() -> String {
    format!("{:016x}", getrandom::u64().unwrap_or_else(|_| fastrand::u64(..)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_in_quotes_and_brackets_do_not_split() {
        let list = r#""West, \"<A\"" <sip:a,b@c>;q=1 , ,<tel:1>"#;
        assert!(split(list, ',').eq([r#""West, \"<A\"" <sip:a,b@c>;q=1"#, "<tel:1>"]));
        let challenge = r#"realm="a,b", QOP = "auth,auth-int", stale"#;
        let found = ["realm", "qop", "stale", "a"].map(|name| parameter(challenge, ',', name));
        assert_eq!(
            found.each_ref().map(Option::as_deref),
            [Some("a,b"), Some("auth,auth-int"), Some(""), None]
        );
    }

    #[test]
    fn text_stays_text_in_quotes() {
        assert_eq!(quoted("a\"\\\r\nVia: x"), r#""a\"\\  Via: x""#);
        assert_eq!(unquoted(&quoted("a\"\\é")), "a\"\\é");
    }
}
