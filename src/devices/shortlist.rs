//! Which of the things that ALSA calls devices a person would choose.
//!
//! It offers every plugin that is installed, whether or not there is sound behind it, and a dozen ways
//! into each card. Those that are left out here can still be named by their id.

/// They convert for another device, or discard.
const PLUGINS: [&str; 9] = [
    "a52",
    "lavrate",
    "null",
    "samplerate",
    "speex",
    "speexrate",
    "upmix",
    "usbstream",
    "vdownmix",
];
/// The ways into a card that take any format: shared, for each of its devices, and to a screen.
const WAYS_IN: [&str; 4] = ["default", "sysdefault", "plughw", "hdmi"];

#[derive(Debug, PartialEq)]
pub enum Standing {
    Listed,
    /// A sound server, or a user's own definition.
    ListedIfItOpens,
    Unlisted,
}

/// `offered` are the ids of all that there is, with their host's prefix.
pub fn standing(id: &str, offered: &[&str]) -> Standing {
    let Some(name) = id.strip_prefix("alsa:") else { return Standing::Listed };
    let Some((way, card)) = name.split_once(":CARD=") else {
        // Opening JACK's plugin prints complaints, and can start a server.
        let is_idle = name == "jack" && !is_jack_running();
        return if PLUGINS.contains(&name) || is_idle {
            Standing::Unlisted
        } else {
            Standing::ListedIfItOpens
        };
    };
    let is_numbered = |card: &str| card.starts_with(|first: char| first.is_ascii_digit());
    let mut cards = offered.iter().filter_map(|id| id.strip_prefix("alsa:plughw:CARD="));
    let is_double = is_numbered(card) && cards.any(|card| !is_numbered(card));
    if WAYS_IN.contains(&way) && !is_double { Standing::Listed } else { Standing::Unlisted }
}

fn is_jack_running() -> bool {
    let mut files = std::fs::read_dir("/dev/shm").into_iter().flatten().flatten();
    files.any(|file| file.file_name().to_string_lossy().starts_with("jack_default"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_is_listed_by_its_name_and_not_by_every_way_into_it() {
        let ways = ["hw", "plughw", "front", "surround51", "dmix", "usbstream"];
        let ids = ways
            .into_iter()
            .flat_map(|way| ["USB", "0"].map(|card| format!("alsa:{way}:CARD={card},DEV=0")));
        let ids: Vec<_> = ids.chain(["alsa:upmix", "coreaudio:speex"].map(String::from)).collect();
        let offered: Vec<_> = ids.iter().map(String::as_str).collect();
        let listed = offered.iter().filter(|id| standing(id, &offered) == Standing::Listed);
        assert!(listed.eq(&["alsa:plughw:CARD=USB,DEV=0", "coreaudio:speex"]));
        assert_eq!(standing("alsa:plughw:CARD=0,DEV=0", &[]), Standing::Listed);
    }
}
