//! A table of fields that is taken apart piece by piece, and remembers where it came from.

use std::fmt;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use serde_path_to_error::Segment;

use crate::Invalid;

/// A hint lists the choices when there are no more than this.
const LISTED: usize = 24;
/// Text from the input is cut short beyond this, so that a message stays readable.
const LONGEST_PROBLEM: usize = 400;

#[derive(Debug, Clone, PartialEq)]
pub enum Key {
    Field(String),
    Index(usize),
}

/// What is wrong with some input, and where.
#[derive(Debug, Clone, PartialEq)]
pub struct Mistake {
    pub path: Vec<Key>,
    pub problem: String,
    pub hint: Option<String>,
}

impl Mistake {
    pub fn new(path: Vec<Key>, problem: impl fmt::Display) -> Self {
        let printable =
            |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
        let problem = problem.to_string().chars().take(LONGEST_PROBLEM).map(printable).collect();
        Self { path, problem, hint: None }
    }

    pub fn with_hint(self, hint: impl Into<Option<String>>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    /// The place as `rtp.codec` or `cells[2]`.
    pub fn field(&self) -> String {
        let part = |key: &Key| match key {
            Key::Field(name) => format!(".{}", name.escape_debug()),
            Key::Index(index) => format!("[{index}]"),
        };
        self.path.iter().map(part).collect::<String>().trim_start_matches('.').to_owned()
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "{}: ", self.field())?;
        }
        f.write_str(&self.problem)?;
        self.hint.iter().try_for_each(|hint| write!(f, "; {hint}"))
    }
}

/// The choice that `written` may be a misspelling of, or else the choices.
pub fn suggest<'a>(
    written: &str,
    choices: impl Iterator<Item = &'a str> + Clone,
) -> Option<String> {
    let written: String = written.to_lowercase().chars().take(LONGEST_PROBLEM).collect();
    let likeness =
        |choice: &str| strsim::normalized_damerau_levenshtein(&written, &choice.to_lowercase());
    let best = choices
        .clone()
        .map(|choice| (likeness(choice), choice))
        .max_by(|a, b| a.0.total_cmp(&b.0))?;
    if best.0 >= 0.6 {
        return Some(format!("did you mean `{}`?", best.1));
    }
    let mut seen = std::collections::HashSet::new();
    let choices: Vec<_> = choices.filter(|choice| seen.insert(*choice)).collect();
    (choices.len() <= LISTED).then(|| format!("expected one of `{}`", choices.join("`, `")))
}

#[derive(Debug, Clone, Default)]
pub struct Fields {
    path: Vec<Key>,
    map: Map<String, Value>,
    /// The fields that were asked for, to help with one that is misspelt.
    known: Vec<&'static str>,
}

impl Fields {
    pub fn new(path: Vec<Key>, value: Value) -> Result<Self, Mistake> {
        match value {
            Value::Object(map) => Ok(Self { path, map, known: Vec::new() }),
            _ => Err(Mistake::new(path, "expected a table of named fields")),
        }
    }

    pub fn from_json(text: &[u8]) -> Result<Self, Mistake> {
        let value = serde_json::from_slice(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text));
        Self::new(
            Vec::new(),
            value.map_err(|why| Mistake::new(Vec::new(), format!("not JSON: {why}")))?,
        )
    }

    pub fn path_to(&self, field: &str) -> Vec<Key> {
        [&self.path[..], &[Key::Field(field.to_owned())]].concat()
    }

    pub fn mistake(&self, field: &str, problem: impl fmt::Display) -> Mistake {
        Mistake::new(self.path_to(field), problem)
    }

    pub fn invalid(&self, invalid: &Invalid) -> Mistake {
        let path = invalid.field().map_or_else(|| self.path.clone(), |field| self.path_to(field));
        Mistake::new(path, invalid.problem())
    }

    pub fn has(&self, field: &str) -> bool {
        self.map.contains_key(field)
    }

    pub fn peek(&self, field: &str) -> Option<&Value> {
        self.map.get(field)
    }

    pub fn set(&mut self, field: &str, value: Value) {
        self.map.insert(field.to_owned(), value);
    }

    /// Fills in whatever `defaults` has and these fields do not.
    pub fn fall_back_on(&mut self, defaults: &impl serde::Serialize) {
        if let Ok(Value::Object(defaults)) = serde_json::to_value(defaults) {
            for (field, value) in defaults {
                self.map.entry(field).or_insert(value);
            }
        }
    }

    pub fn take<T: DeserializeOwned>(&mut self, field: &'static str) -> Result<Option<T>, Mistake> {
        self.known.push(field);
        let value = self.map.shift_remove(field).filter(|value| !value.is_null());
        value.map(|value| read(&value, self.path_to(field), &[])).transpose()
    }

    pub fn require<T: DeserializeOwned>(&mut self, field: &'static str) -> Result<T, Mistake> {
        self.take(field)?.ok_or_else(|| {
            let is_alike = |key: &&String| {
                strsim::damerau_levenshtein(&key.to_lowercase(), field) <= field.len() / 3
            };
            match self.map.keys().filter(|key| key.len() < 64).find(is_alike) {
                Some(key) => unknown_field(self.path.clone(), key, [field].into_iter()),
                None => self.mistake(field, format!("`{field}` is missing")),
            }
        })
    }

    pub fn table(&mut self, field: &'static str) -> Result<Option<Self>, Mistake> {
        self.known.push(field);
        let value = self.map.shift_remove(field).filter(|value| !value.is_null());
        value.map(|value| Self::new(self.path_to(field), value)).transpose()
    }

    pub fn tables(&mut self, field: &'static str) -> Result<Vec<Self>, Mistake> {
        self.known.push(field);
        let at = |index| [self.path_to(field), vec![Key::Index(index)]].concat();
        let paths: Vec<_> = (0..self.map.get(field).and_then(Value::as_array).map_or(0, Vec::len))
            .map(at)
            .collect();
        match self.map.shift_remove(field) {
            None => Ok(Vec::new()),
            Some(Value::Array(items)) => {
                paths.into_iter().zip(items).map(|(path, item)| Self::new(path, item)).collect()
            }
            Some(_) => Err(self
                .mistake(field, format!("`{field}` is a list of tables"))
                .with_hint(format!("start each with [[{field}]], in double brackets"))),
        }
    }

    /// Refuses any field that has not been taken.
    pub fn end(&self) -> Result<(), Mistake> {
        let unknown =
            |key: &String| unknown_field(self.path.clone(), key, self.known.iter().copied());
        self.map.keys().next().map(unknown).map_or(Ok(()), Err)
    }

    /// Reads the fields that have not been taken, and applies `check`.
    pub fn finish_checked<T: DeserializeOwned>(
        &self,
        check: impl FnOnce(&T) -> Result<(), Invalid>,
    ) -> Result<T, Mistake> {
        let value = read(&Value::Object(self.map.clone()), self.path.clone(), &self.known)?;
        check(&value).map_err(|invalid| self.invalid(&invalid))?;
        Ok(value)
    }
}

fn unknown_field<'a>(
    mut path: Vec<Key>,
    field: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Mistake {
    let key = Key::Field(field.to_owned());
    if path.last() != Some(&key) {
        path.push(key);
    }
    Mistake::new(path, format!("unknown field `{field}`")).with_hint(suggest(field, known))
}

fn read<T: DeserializeOwned>(
    value: &Value,
    mut path: Vec<Key>,
    known: &[&str],
) -> Result<T, Mistake> {
    let error = match serde_path_to_error::deserialize(value) {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    let depth = path.len();
    path.extend(error.path().iter().filter_map(|segment| match segment {
        Segment::Seq { index } => Some(Key::Index(*index)),
        Segment::Map { key } => Some(Key::Field(key.clone())),
        _ => None,
    }));
    let message = error.inner().to_string();
    let (problem, choices) = message.rsplit_once("`, expected ").unwrap_or((&message, ""));
    let choices = choices.split('`').skip(1).step_by(2);
    if let Some(field) = problem.strip_prefix("unknown field `") {
        let outer = if path.len() <= depth + 1 { known } else { &[] };
        return Err(unknown_field(path, field, choices.chain(outer.iter().copied())));
    }
    if let Some(field) =
        problem.strip_prefix("missing field `").and_then(|rest| rest.strip_suffix('`'))
    {
        path.push(Key::Field(field.to_owned()));
        return Err(Mistake::new(path, format!("`{field}` is missing")));
    }
    if path.len() == depth {
        path.extend(blame::<T>(value, &message));
    }
    Err(match problem.split_once('`').filter(|_| problem.starts_with("unknown ")) {
        Some((_, word)) => {
            Mistake::new(path, format!("{problem}`")).with_hint(suggest(word, choices))
        }
        None => Mistake::new(path, plain_words(&message)),
    })
}

/// serde loses the place inside a tagged enum. The field at fault is the one whose absence changes
/// the complaint.
fn blame<T: DeserializeOwned>(value: &Value, complaint: &str) -> Option<Key> {
    let map = value.as_object()?;
    let mut suspects =
        map.keys().filter(|key| !matches!(key.as_str(), "do" | "event")).take(LISTED);
    let guilty = suspects.find(|key| {
        let mut rest = map.clone();
        rest.shift_remove(*key);
        T::deserialize(&Value::Object(rest))
            .err()
            .is_none_or(|error| error.to_string() != complaint)
    });
    guilty.cloned().map(Key::Field)
}

/// Puts serde's words for types into those of someone who writes TOML or JSON.
fn plain_words(message: &str) -> String {
    let Some((found, wanted)) = message.rsplit_once(", expected ") else {
        return message.to_owned();
    };
    let wanted = match wanted {
        "a boolean" => "true or false, without quotes",
        "a string" => "text in quotes",
        "a sequence" => "a list in square brackets",
        "f32" | "f64" => "a number",
        "u8" => "a whole number from 0 to 255",
        "u16" | "u32" | "u64" | "usize" => "a whole number that is not negative",
        _ if wanted.starts_with("struct ") => "a table of named fields",
        _ => wanted,
    };
    let found = found.trim_start_matches("invalid type: ").trim_start_matches("invalid value: ");
    format!(
        "expected {wanted}, not {}",
        found.replace("sequence", "a list").replace("map", "a table")
    )
}
