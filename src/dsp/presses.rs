//! Counts presses from the tone detector's windows, which come every 5 ms.
//!
//! A key is pressed again only after a pause that was really sent. A tone that a lost packet or a
//! codec has spoilt is the same press: in doubt, `*` must not become `***`.

/// A tone of 23 ms fills four windows at most, and one of 40 ms six at least.
const WINDOWS_FOR_A_KEY: u8 = 5;
/// After this many without it, a key is no longer down.
const WINDOWS_FOR_A_RELEASE: u8 = 7;
/// A break of 20 ms has four faint windows at most, and a pause of 40 ms six at least.
const WINDOWS_FOR_A_PAUSE: u8 = 5;
/// Against the key's level.
const FAINT: f32 = 0.1;
/// After a loss, a codec takes this many windows to find a tone again, and may start this low.
const RECOVERY_WINDOWS: u8 = 8;
const FAINT_AFTER_A_LOSS: f32 = 0.003;
/// So many without the key are a pause, whatever they hold. 2 s is longer than a network stalls.
const LONGEST_DOUBT_WINDOWS: u16 = 400;
/// A window that was really sent counts for so many.
const WEIGHT_IF_SENT: u16 = 4;

pub struct Window {
    pub key: Option<char>,
    /// Of that key, or else of the last one that was pressed.
    pub level: f32,
    pub is_concealed: bool,
}

#[derive(Default)]
pub struct Presses {
    /// The key of the latest windows, and how many in a row have had it.
    run: Option<char>,
    run_windows: u8,
    /// The last press, until a pause has followed it.
    last: Option<Press>,
    held: Option<char>,
    misses: u8,
    recovery_windows: u8,
}

struct Press {
    key: char,
    level: f32,
    faint_windows: u8,
    missed_windows: u16,
}

impl Presses {
    pub fn last_key(&self) -> Option<char> {
        self.last.as_ref().map(|press| press.key)
    }

    /// Whether a key is down, short breaks included.
    pub fn is_held(&self) -> bool {
        self.held.is_some()
    }

    /// Gives a key that has just lasted long enough, once for each press.
    pub fn push(&mut self, window: Window) -> Option<char> {
        let goes_on = std::mem::replace(&mut self.run, window.key) == window.key;
        self.run_windows = if goes_on { self.run_windows.saturating_add(1) } else { 1 };
        self.misses = if window.key == self.held { 0 } else { self.misses.saturating_add(1) };
        if self.misses >= WINDOWS_FOR_A_RELEASE {
            self.held = None;
        }
        self.look_for_a_pause(&window);

        let key = window.key.filter(|_| self.run_windows == WINDOWS_FOR_A_KEY)?;
        self.held = Some(key);
        self.misses = 0;
        let press = Press { key, level: window.level, faint_windows: 0, missed_windows: 0 };
        let before = self.last.replace(press);
        before.is_none_or(|before| before.key != key).then_some(key)
    }

    fn look_for_a_pause(&mut self, window: &Window) {
        let is_recovering = self.recovery_windows > 0;
        self.recovery_windows = match window.is_concealed {
            true => RECOVERY_WINDOWS,
            false => self.recovery_windows.saturating_sub(1),
        };
        let Some(press) = self.last.as_mut() else { return };
        let faint = press.level * if is_recovering { FAINT_AFTER_A_LOSS } else { FAINT };
        if window.level < faint && !window.is_concealed {
            press.faint_windows += 1;
        } else if window.key == Some(press.key) {
            press.faint_windows = 0;
        }
        let weight = if window.is_concealed { 1 } else { WEIGHT_IF_SENT };
        press.missed_windows =
            if window.key == Some(press.key) { 0 } else { press.missed_windows + weight };
        if press.faint_windows >= WINDOWS_FOR_A_PAUSE
            || press.missed_windows >= LONGEST_DOUBT_WINDOWS
        {
            self.last = None;
        }
    }
}
