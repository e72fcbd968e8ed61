//! Holds answers and events against the server's own OpenAPI document.

use std::{
    collections::HashMap,
    sync::{Mutex, OnceLock},
};

use boon::{Compiler, SchemaIndex, Schemas};
use serde_json::Value;

use super::server::Server;

const PLACE: &str = "http://vgcs.test/openapi.json";

#[derive(Default)]
struct Compiled {
    schemas: Schemas,
    known: HashMap<String, SchemaIndex>,
}

fn document() -> &'static Value {
    static DOCUMENT: OnceLock<Value> = OnceLock::new();
    DOCUMENT.get_or_init(|| Server::start("").unchecked("GET", "/v1/openapi.json", &[]).1)
}

#[track_caller]
fn check(pointer: &str, value: &Value) {
    static COMPILED: OnceLock<Mutex<Compiled>> = OnceLock::new();
    let mut compiled =
        COMPILED.get_or_init(Mutex::default).lock().unwrap_or_else(|it| it.into_inner());
    let Compiled { schemas, known } = &mut *compiled;
    let index = *known.entry(pointer.to_owned()).or_insert_with(|| {
        let mut compiler = Compiler::new();
        compiler.add_resource(PLACE, document().clone()).unwrap();
        let fragment = pointer.replace('{', "%7B").replace('}', "%7D");
        compiler.compile(&format!("{PLACE}#{fragment}"), schemas).unwrap()
    });
    if let Err(why) = schemas.validate(value, index) {
        panic!("{value} does not fit {pointer}: {why:#}");
    }
}

pub fn check_event(event: &Value) {
    check("/components/schemas/Event", event);
}

/// The `rtp` of a join is checked too, if it was taken.
#[track_caller]
pub fn check_exchange(method: &str, path: &str, request: &[u8], status: u16, answer: &Value) {
    let parts: Vec<_> = path.split('?').next().unwrap().split('/').collect();
    let fits = |template: &&String| {
        let wanted: Vec<_> = template.split('/').collect();
        wanted.len() == parts.len()
            && wanted.iter().zip(&parts).all(|(a, b)| a == b || a.starts_with('{'))
    };
    let template = document()["paths"].as_object().unwrap().keys().find(fits);
    let operation =
        template.map(|it| format!("/paths/{}/{}", it.replace('/', "~1"), method.to_lowercase()));
    let Some(operation) = operation.filter(|it| document().pointer(it).is_some()) else {
        assert!(status >= 400, "{method} {path} is not described");
        return check("/components/schemas/Problem", answer);
    };
    if answer.is_array() {
        return check(&format!("{operation}/x-list/response"), answer);
    }
    let responses = &document().pointer(&operation).unwrap()["responses"];
    let keys = [status.to_string(), format!("{}XX", status / 100), "default".to_owned()];
    let key = keys.iter().find(|key| responses.get(key).is_some()).unwrap();
    let kind =
        responses[key]["content"].as_object().unwrap().keys().next().unwrap().replace('/', "~1");
    check(&format!("{operation}/responses/{key}/content/{kind}/schema"), answer);
    let request = serde_json::from_slice::<Value>(request).ok().filter(|_| status < 300);
    if let Some(rtp) = request.as_ref().and_then(|it| it.get("rtp")).filter(|_| method == "POST") {
        check("/components/schemas/NewParticipant/properties/rtp", rtp);
    }
}
