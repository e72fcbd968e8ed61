//! The OpenAPI document, from the table of routes and the types that they use.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings, json_schema};
use serde_json::{Value, json};

use super::routes::{Operation, ROUTES};
use crate::{
    server::{
        problem::Problem,
        requests::{JoinResult, Joined, NewParticipant},
    },
    vocabulary::duration::{Switchable, Written},
    *,
};

pub fn document() -> Value {
    let mut generator = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let (mut paths, problem) = (json!({}), generator.subschema_for::<Problem>());
    for route in ROUTES {
        let text = json!({ "type": "string" });
        let names =
            route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let mut parameters: Vec<_> = names
            .map(|name| json!({ "name": name, "in": "path", "required": true, "schema": text }))
            .collect();
        let queries: &[_] = match route.operation {
            Operation::ListGroups => &["group", "cell"],
            Operation::ListCalls | Operation::GetCall => &["others"],
            Operation::ListRecords => &["from", "until", "before", "group", "emergency", "limit"],
            _ => &[],
        };
        parameters.extend(
            queries.iter().map(|name| json!({ "name": name, "in": "query", "schema": text })),
        );
        let (status, media_type) = match route.operation {
            Operation::CreateCall | Operation::AddParticipant | Operation::AddBrowser => {
                ("2XX", "application/json")
            }
            Operation::GetMetrics => ("200", "text/plain"),
            Operation::GetRecordFile => ("2XX", "*/*"),
            Operation::FollowEvents => {
                parameters.extend(
                    [("call", "query"), ("Last-Event-ID", "header")]
                        .map(|(name, place)| json!({ "name": name, "in": place, "schema": text })),
                );
                ("200", "text/event-stream")
            }
            _ => ("200", "application/json"),
        };
        let mut responses = json!({
            status: { "description": "Done", "content": { media_type: { "schema": (route.answer)(&mut generator) } } },
            "default": { "description": "Not carried out", "content": { "application/json": { "schema": problem } } },
        });
        if route.operation == Operation::GetHealth {
            responses["503"] =
                json!({ "description": "Draining", "content": responses["200"]["content"] });
        }
        let mut operation = json!({ "operationId": format!("{:?}", route.operation), "summary": route.summary, "parameters": parameters, "responses": responses });
        if let Some(body) = route.body {
            let kind =
                if route.operation == Operation::Announce { "audio/*" } else { "application/json" };
            operation["requestBody"] = json!({ "required": true, "content": { kind: { "schema": body(&mut generator) } } });
        }
        // Generated clients would change their types if the body became a choice of two.
        if route.operation == Operation::AddParticipant {
            operation["x-list"] = json!({
                "requestBody": generator.subschema_for::<Vec<NewParticipant>>(),
                "response": generator.subschema_for::<Vec<JoinResult<Joined>>>(),
            });
        }
        paths[route.path][route.method.as_str().to_lowercase()] = operation;
    }
    let mut schemas = json!(generator.take_definitions(true));
    add_what_no_type_has(&mut schemas);
    json!({
        "openapi": "3.1.0",
        "info": { "title": "vgcs-bridge", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION") },
        "security": [{}, { "token": [] }],
        "paths": paths,
        "components": { "schemas": schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    })
}

fn add_what_no_type_has(schemas: &mut Value) {
    let push = |list: &mut Value, more| list.as_array_mut().map(|list| list.push(more));
    let missed = json!({
        "description": "In the stream only: events are gone, so fetch the state.",
        "type": "object",
        "required": ["event", "count"],
        "properties": { "event": { "const": "missed" }, "count": { "type": "integer" } },
    });
    push(&mut schemas["Event"]["oneOf"], missed);
    let mut without_codec = schemas["RtpSettings"].clone();
    without_codec["required"] = json!([]);
    without_codec["description"] = json!("Without a `codec`, it is the participant's, or PCMA.");
    push(&mut schemas["NewParticipant"]["properties"]["rtp"]["anyOf"], without_codec);
}

/// The types that read and write themselves by hand describe themselves by hand.
macro_rules! schemas {
    ($($kind:ident => $schema:tt,)+) => {$(
        impl JsonSchema for $kind {
            fn schema_name() -> Cow<'static, str> {
                stringify!($kind).replace("Written", "Duration").replace("Switchable", "DurationOrOff").into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )+};
}

schemas! {
    Role => { "enum": Role::ALL },
    Priority => { "enum": Priority::ALL },
    CallPriority => { "enum": CallPriority::ALL },
    Unmute => { "enum": Unmute::ALL },
    Codec => { "enum": Codec::ALL },
    Refusal => { "enum": Refusal::ALL },
    FreeReason => { "enum": FreeReason::ALL },
    ReleaseReason => { "enum": ReleaseReason::ALL },
    Recipients => { "type": "array", "items": { "enum": Recipient::ALL } },
    Rate => { "enum": [8000, 16_000, 48_000] },
    Name => { "type": "string", "minLength": 1, "maxLength": 124 },
    Info => { "type": "string", "maxLength": 17 },
    OriginatorInfo => { "type": "string", "maxLength": 128 },
    Imsi => { "type": "string", "pattern": "^[0-9]{1,15}$" },
    Msisdn => { "type": "string", "pattern": "^[+]?[0-9]{1,15}$" },
    Opaque => { "type": "string", "maxLength": 32 },
    Digits => { "type": "string", "pattern": "^[0-9*#A-Da-d]{0,8}$" },
    Data => { "type": "object", "required": ["hex"], "properties": { "text": { "type": "string" }, "hex": { "type": "string" } } },
    Written => { "type": ["string", "number"], "description": "Such as \"20ms\", \"1.5s\" or \"2min\". A number is seconds." },
    Switchable => { "type": ["string", "number"], "description": "A duration, or \"off\"." },
}
