//! Joining a list of participants in one request.

use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use serde_json::Value;
use tokio::sync::Semaphore;

use super::{api::Api, request::Request};
use crate::{
    Name,
    call::MAX_PARTICIPANTS,
    input::Fields,
    server::{
        calls::{Answer, Asked, Outcome},
        problem::Problem,
        requests::{JoinResult, Joined, NewParticipant},
    },
};

/// So many joins of one list are under way at once. The audio thread takes them between its frames.
const AT_ONCE: usize = 256;
/// All lists together leave room in the audio threads' queues for other requests.
static UNDER_WAY: Semaphore = Semaphore::const_new(2 * AT_ONCE);

/// The body, if it is a list.
pub fn list_in(request: &Request) -> Option<Result<Vec<Value>, Problem>> {
    let body = request.body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&request.body);
    body.trim_ascii_start().starts_with(b"[").then(|| {
        match serde_json::from_slice::<Vec<_>>(body) {
            Ok(list) if list.len() <= MAX_PARTICIPANTS => Ok(list),
            Ok(_) => Err(Problem::bad_request(format!("a list holds {MAX_PARTICIPANTS} at most"))),
            Err(why) => Err(Problem::bad_request(format!("not JSON: {why}"))),
        }
    })
}

/// Each joins or fails on their own. The status says whether all have joined.
pub async fn join_all(
    api: &Api,
    request: &Request,
    list: Vec<Value>,
) -> Result<(StatusCode, Vec<JoinResult<Answer<Joined>>>), Problem> {
    let call = request.id()?;
    // Turns are taken one after another, or the list would not join in its order.
    let with_turns =
        stream::iter(list).then(|item| async { (item, UNDER_WAY.acquire().await) }).boxed();
    let joins = with_turns.map(|(item, turn)| async move {
        let _turn = turn;
        match join(api, request, call, item).await {
            Ok(joined) => JoinResult::Joined(joined),
            Err(problem) => JoinResult::Failed { status: problem.status.as_u16(), problem },
        }
    });
    let results: Vec<_> = joins.boxed().buffered(AT_ONCE).collect().await;
    let has_failed = |result: &JoinResult<_>| matches!(result, JoinResult::Failed { .. });
    if results.iter().all(has_failed) {
        api.calls.describe(call, request.via).await?;
    }
    let status =
        if results.iter().any(has_failed) { StatusCode::MULTI_STATUS } else { StatusCode::CREATED };
    Ok((status, results))
}

async fn join(api: &Api, request: &Request, call: Name, item: Value) -> Outcome<Joined> {
    let written = item.to_string().into();
    let what = Fields::new(Vec::new(), item).and_then(NewParticipant::read)?;
    api.calls.join(call, Asked { what, written, via: request.via }).await
}
