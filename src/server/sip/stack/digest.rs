//! Digest authentication (RFC 3261, 22; RFC 7616; RFC 8760): the sums, and our answers to challenges.

use md5::Md5;
use sha2::{Digest, Sha256, Sha512_256};

use super::{
    message::{Message, header},
    syntax::{parameter, quoted, split, token},
};
use crate::server::config::{DigestAlgorithm as Algorithm, Login};

/// Each realm may challenge one request so often: its nonce may be good for one use only.
const MOST_CHALLENGES: usize = 2;
const MOST_REALMS: usize = 4;

pub fn hash(algorithm: Algorithm, parts: &[&[u8]]) -> String {
    let text = parts.join(&b':');
    match algorithm {
        Algorithm::Md5 => hex::encode(Md5::digest(text)),
        Algorithm::Sha256 => hex::encode(Sha256::digest(text)),
        Algorithm::Sha512_256 => hex::encode(Sha512_256::digest(text)),
    }
}

/// The fields of a challenge, or of an answer to one.
#[derive(Clone)]
pub struct Fields(String);

impl Fields {
    pub fn parse(value: &str) -> Option<Self> {
        let (scheme, fields) = value.split_once(' ')?;
        scheme.eq_ignore_ascii_case("Digest").then(|| Self(fields.to_owned()))
    }

    /// Empty if it is missing.
    pub fn get(&self, name: &str) -> String {
        parameter(&self.0, ',', name).unwrap_or_default()
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        match self.get("algorithm").to_ascii_lowercase().trim_end_matches("-sess") {
            "" => Some(Algorithm::Md5),
            name => Algorithm::named(name),
        }
    }

    /// What the `response` of these fields must be.
    pub fn response(&self, password: &str, request: &Message) -> Option<String> {
        let algorithm = self.algorithm()?;
        let sum =
            |parts: &[&str]| hash(algorithm, &Vec::from_iter(parts.iter().map(|it| it.as_bytes())));
        let [user, realm, nonce, uri, qop, count, own_nonce] =
            ["username", "realm", "nonce", "uri", "qop", "nc", "cnonce"].map(|name| self.get(name));
        let mut secret = sum(&[&user, &realm, password]);
        if self.get("algorithm").to_ascii_lowercase().ends_with("-sess") {
            secret = sum(&[&secret, &nonce, &own_nonce]);
        }
        let asked = match qop.as_str() {
            "auth-int" => sum(&[&request.method, &uri, &hash(algorithm, &[&request.body])]),
            _ => sum(&[&request.method, &uri]),
        };
        Some(match qop.is_empty() {
            true => sum(&[&secret, &nonce, &asked]),
            false => sum(&[&secret, &nonce, &count, &own_nonce, &qop, &asked]),
        })
    }
}

#[derive(Clone)]
struct Challenge {
    /// The header that answers it.
    answer_in: &'static str,
    realm: String,
    fields: Fields,
    login: Login,
    uses: u32,
    /// How often it has come for the present request.
    times: usize,
}

/// Our passwords at one peer, and the challenges that it has sent.
#[derive(Clone)]
pub struct Credentials {
    logins: Vec<Login>,
    challenges: Vec<Challenge>,
}

impl Credentials {
    pub fn new(logins: Vec<Login>) -> Self {
        Self { logins, challenges: Vec::new() }
    }

    pub fn start_request(&mut self) {
        for challenge in &mut self.challenges {
            challenge.times = 0;
        }
    }

    /// Says whether `response` is a challenge, and the request is worth sending again.
    pub fn learn(&mut self, response: &Message) -> bool {
        if !matches!(response.status, 401 | 407) {
            return false;
        }
        let mut learnt = Vec::new();
        for (name, answer_in) in
            [("Proxy-Authenticate", "Proxy-Authorization"), ("WWW-Authenticate", "Authorization")]
        {
            // Of several for one realm, the first that we know is the one preferred (RFC 8760, 2.4).
            for fields in
                response.all(name).filter_map(Fields::parse).filter(|it| it.algorithm().is_some())
            {
                let realm = fields.get("realm");
                if !learnt.contains(&(answer_in, realm.clone()))
                    && self.take(answer_in, &realm, fields)
                {
                    learnt.push((answer_in, realm));
                }
            }
        }
        !learnt.is_empty()
    }

    fn take(&mut self, answer_in: &'static str, realm: &str, fields: Fields) -> bool {
        let fitting = self
            .logins
            .iter()
            .filter(|login| login.realm.as_deref().is_none_or(|own| own == realm));
        let Some(login) = fitting.min_by_key(|login| login.realm.is_none()).cloned() else {
            return false;
        };
        let is_same = |known: &Challenge| known.answer_in == answer_in && known.realm == realm;
        let times =
            self.challenges.iter().find(|known| is_same(known)).map_or(0, |known| known.times);
        if times >= MOST_CHALLENGES {
            return false;
        }
        self.challenges.retain(|known| !is_same(known));
        let has_room = self.challenges.len() < MOST_REALMS;
        if has_room {
            self.challenges.push(Challenge {
                answer_in,
                realm: realm.to_owned(),
                fields,
                login,
                uses: 0,
                times: times + 1,
            });
        }
        has_room
    }

    pub fn sign(&mut self, request: &mut Message) {
        for challenge in &mut self.challenges {
            challenge.uses += 1;
            let Challenge { answer_in, realm, fields, login, uses, .. } = challenge;
            let [user, realm, nonce, uri] =
                [&login.username, &*realm, &fields.get("nonce"), &request.uri].map(|it| quoted(it));
            let mut answer = format!("username={user}, realm={realm}, nonce={nonce}, uri={uri}");
            if let Some(algorithm) = parameter(&fields.0, ',', "algorithm") {
                answer += &format!(", algorithm={algorithm}");
            }
            if let Some(opaque) = parameter(&fields.0, ',', "opaque") {
                answer += &format!(", opaque={}", quoted(&opaque));
            }
            let offered = fields.get("qop");
            if let Some(qop) = ["auth", "auth-int"]
                .into_iter()
                .find(|qop| split(&offered, ',').any(|it| it.eq_ignore_ascii_case(qop)))
            {
                answer += &format!(", qop={qop}, nc={uses:08x}, cnonce=\"{}\"", token());
            }
            let response =
                Fields(answer.clone()).response(&login.password, request).unwrap_or_default();
            request
                .headers
                .push(header(answer_in, format!("Digest {answer}, response=\"{response}\"")));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sums_are_those_of_rfc_7616() {
        for (algorithm, expected) in [
            ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let fields = Fields(format!(
                "username=\"Mufasa\", realm=\"http-auth@example.org\", uri=\"/dir/index.html\", algorithm={algorithm}, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, qop=auth, \
                 cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\""
            ));
            let request = Message::request("GET", "", Vec::new());
            assert_eq!(fields.response("Circle of Life", &request).unwrap(), expected);
        }
    }
}
