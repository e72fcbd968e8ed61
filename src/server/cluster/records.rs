//! The records of every node, through any one.

use axum::{
    body::Body,
    http::{StatusCode, header},
    response::Response,
};
use futures_util::{future::join_all, stream};
use tracing::warn;

use super::{
    membership::Membership,
    messages::{Ask, Reply},
};
use crate::server::{
    calls::RecordFile,
    requests::{RecordSearch, Records},
};

pub async fn add_others(membership: &Membership, search: RecordSearch, all: &mut Records) {
    let (peers, limit, ask) = (membership.peers(), search.limit, Ask::Records(search));
    for (peer, reply) in
        peers.iter().zip(join_all(peers.iter().map(|it| membership.client.ask(it, &ask))).await)
    {
        match reply {
            Ok(Reply::Records(more)) => all.records.extend(more),
            _ => all.warnings.push(format!("the records of the node {} are missing", peer.name)),
        }
    }
    all.records.sort_by(|a, b| b.name.cmp(&a.name));
    all.records.dedup_by(|a, b| a.name == b.name);
    all.records.truncate(limit);
}

pub async fn fetch(membership: &Membership, file: RecordFile<'_>) -> Option<Response> {
    for peer in membership.peers_heard() {
        let answer = match membership.client.record_file(&peer, file).await {
            Ok(answer) if answer.status() == StatusCode::NOT_FOUND => continue,
            Ok(answer) => answer,
            Err(problem) => {
                warn!(problem = problem.error, "a node could not be asked for a record");
                continue;
            }
        };
        let mut response = Response::builder().status(answer.status());
        for name in [
            header::CONTENT_TYPE,
            header::CONTENT_LENGTH,
            header::CONTENT_RANGE,
            header::ACCEPT_RANGES,
            header::CONTENT_SECURITY_POLICY,
        ] {
            if let Some(value) = answer.headers().get(&name) {
                response = response.header(name, value);
            }
        }
        let chunks = stream::try_unfold(answer, async |mut answer| {
            answer.chunk().await.map(|chunk| chunk.map(|chunk| (chunk, answer)))
        });
        return response.body(Body::from_stream(chunks)).ok();
    }
    None
}
