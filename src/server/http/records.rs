//! `GET /v1/records`, and the files below it.

use axum::{
    extract::Query,
    http::{StatusCode, header},
    response::Response,
};
use jiff::Timestamp;
use serde::Deserialize;

use super::{api::Api, request::Request, rights};
use crate::{
    Name,
    server::{
        calls::RecordFile,
        node::time_in_name,
        problem::Problem,
        requests::{RecordSearch, Records},
    },
};

const USUAL_LIMIT: usize = 100;
const MOST: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    from: Option<String>,
    until: Option<String>,
    /// A record's name, to go on from there.
    before: Option<String>,
    group: Option<Name>,
    emergency: Option<bool>,
    limit: Option<usize>,
}

fn read_time(field: &str, text: Option<String>) -> Result<Option<String>, Problem> {
    let read = |text: String| text.parse::<Timestamp>().map(time_in_name);
    text.map(read)
        .transpose()
        .map_err(|_| Problem::bad_request(format!("write `{field}` like 2026-03-01T08:00:00Z")))
}

pub async fn list(api: &Api, request: &Request) -> Result<Records, Problem> {
    let Query::<Filter>(filter) =
        Query::try_from_uri(&request.parts.uri).map_err(Problem::bad_request)?;
    let limit = Some(filter.limit.unwrap_or(USUAL_LIMIT)).filter(|limit| *limit <= MOST);
    let calls = match filter.group {
        None => rights::calls_of(api, request.principal),
        Some(group) => {
            let references =
                api.calls.groups(Some(&group), None).into_iter().map(|it| it.reference);
            Some(
                references
                    .chain([group])
                    .filter(|id| rights::sees(api, request.principal, id))
                    .collect(),
            )
        }
    };
    let search = RecordSearch {
        from: read_time("from", filter.from)?,
        before: read_time("until", filter.until)?.into_iter().chain(filter.before).min(),
        calls,
        emergency: filter.emergency,
        limit: limit.ok_or_else(|| Problem::bad_request(format!("`limit` is {MOST} at most")))?,
    };
    api.calls.records(search).await
}

pub async fn file(api: &Api, request: &Request) -> Result<Response, Problem> {
    let missing = || Problem::new(StatusCode::NOT_FOUND, "there is no such record or file");
    let (record, file) = request.record_file.as_ref().ok_or_else(missing)?;
    if let Some(calls) = rights::calls_of(api, request.principal) {
        let (from, before) = (Some(record.clone()), Some(format!("{record}\0")));
        let search = RecordSearch { from, before, calls: Some(calls), emergency: None, limit: 1 };
        api.calls.records(search).await?.records.pop().ok_or_else(missing)?;
    }
    let range = request.parts.headers.get(header::RANGE).and_then(|it| it.to_str().ok());
    api.calls
        .record_file(RecordFile { record, file, range, via: request.via })
        .await?
        .ok_or_else(missing)
}
