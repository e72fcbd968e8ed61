//! Every parser of ours behind one signature, for `scripts/fuzz`. None may panic, hang or take
//! much memory, whatever the bytes.

use std::{io::Write, path::Path};

use crate::{Rate, audio_file::Clip, input::Document, media, scenario::Scenario, server};

/// A name, which is also that of its folder of seeds, and the parser.
pub type Parser = (&'static str, fn(&[u8]));

/// Each also uses what it has parsed.
pub const PARSERS: [Parser; 13] = [
    ("config", |bytes| drop(document(bytes).and_then(|it| server::Config::from_document(&it)))),
    ("dns", server::fuzz::dns),
    ("stun", server::fuzz::stun),
    ("offer", server::fuzz::offer),
    ("json", server::fuzz::json),
    ("rtcp", media::fuzz::rtcp),
    ("rtp", media::fuzz::rtp),
    ("scenario", |bytes| drop(document(bytes).and_then(|it| Scenario::from_document(&it)))),
    ("sdp", server::fuzz::sdp),
    ("sip", server::fuzz::sip),
    ("srtp", media::fuzz::srtp),
    ("trunk", server::fuzz::trunk),
    ("wav", wav),
];

fn document(bytes: &[u8]) -> Result<Document, String> {
    Document::from_bytes(&Path::new(env!("CARGO_MANIFEST_DIR")).join("samples/fuzz.toml"), bytes)
}

fn wav(bytes: &[u8]) {
    let mut file = tempfile::NamedTempFile::new().expect("there is room for a file");
    file.write_all(bytes).expect("there is room for a file");
    crate::audio_file::lead_in(file.path()).expect("the file can be read");
    if crate::audio_file::is_own(file.path())
        && let Ok(mut clip) = Clip::open(file.path(), Rate::Hz8000)
    {
        let _ = clip.add_to(&mut [0; 800]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_parser_panics_on_its_seeds_or_on_damaged_copies() {
        let mut random = fastrand::Rng::with_seed(9);
        for (name, parse) in PARSERS {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/seeds").join(name);
            let mut seeds: Vec<_> =
                folder.read_dir().unwrap().map(|seed| seed.unwrap().path()).collect();
            seeds.sort();
            assert!(!seeds.is_empty(), "{name}");
            for seed in seeds.iter().map(|path| std::fs::read(path).unwrap()) {
                for damage in (0..60).map(|round| round / 6) {
                    let mut bytes = seed.clone();
                    (0..damage).for_each(|_| bytes[random.usize(..seed.len())] = random.u8(..));
                    parse(&bytes);
                }
            }
        }
    }
}
