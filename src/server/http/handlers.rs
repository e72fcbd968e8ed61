//! From each request to a call on [`Calls`](crate::server::calls::Calls), and back.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::{Query, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, get, on, post},
};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::{
    api::Api,
    console, events, guard, join_list, metrics, openapi, records,
    request::Request,
    rights,
    routes::{Operation, ROUTES, Route},
    sessions::{Principal, Ticket},
};
use crate::{
    Name, Refusal,
    input::Fields,
    server::{
        brief,
        calls::{Asked, Listing},
        peers::{ASK_PATH, FEED_PATH},
        problem::Problem,
        requests::{Groups, NewBrowser, NewCall, NewParticipant, Patch, Session},
    },
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GroupFilter {
    group: Option<Name>,
    cell: Option<Name>,
}

pub fn router(api: Arc<Api>) -> Router {
    ROUTES
        .iter()
        .fold(console::routes(), |router, route| router.route(route.path, handler(route)))
        .route(ASK_PATH, post(answer_peer))
        .route(FEED_PATH, get(feed_peer))
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; see /v1/openapi.json")
        })
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
        .layer(axum::middleware::from_fn_with_state(api.clone(), guard::guard))
        .with_state(api)
}

fn handler(route: &Route) -> MethodRouter<Arc<Api>> {
    let operation = route.operation;
    let method = MethodFilter::try_from(route.method.clone()).expect("the methods are usual ones");
    on(method, move |State(api): State<Arc<Api>>, request: axum::extract::Request| async move {
        let request = Request::read(&api, request, operation).await?;
        to_the_end(async move { perform(&api, operation, &request).await }).await
    })
}

/// A client that hangs up must not leave a join half done.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Problem>> + Send + 'static,
) -> Result<T, Problem> {
    tokio::spawn(work).await.map_err(|why| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, why))?
}

fn answer(status: StatusCode, body: impl Serialize) -> Response {
    (status, Json(body)).into_response()
}

async fn perform(
    api: &Arc<Api>,
    operation: Operation,
    request: &Request,
) -> Result<Response, Problem> {
    let (calls, via, ok) = (&api.calls, request.via, StatusCode::OK);
    rights::check(api, operation, request)?;
    let principal = request.principal;
    Ok(match operation {
        Operation::CreateCall => {
            let new =
                request.asked(|fields| NewCall::read(fields, &api.node.config.engine.call))?;
            let started = calls.start(new).await?;
            answer(if started.is_new { StatusCode::CREATED } else { ok }, started.call)
        }
        Operation::ListCalls => answer(ok, list_calls(api, request).await?),
        Operation::GetCall => {
            answer(ok, brief::of(calls.describe(request.id()?, via).await?, request.others()?))
        }
        Operation::AddBrowser => {
            let new = request.asked(NewBrowser::read)?.what;
            rights::check_participant(principal, &new.participant)?;
            answer(
                StatusCode::CREATED,
                api.gateway.join(request.id()?, new, request.client()).await?,
            )
        }
        Operation::ListRecords => answer(ok, records::list(api, request).await?),
        Operation::GetRecordFile => records::file(api, request).await?,
        Operation::GetSession => session(api, request.ticket()),
        Operation::SignIn => {
            let given = serde_json::from_slice(&request.body).map_err(Problem::bad_request)?;
            session(api, Some(&api.sessions.sign_in(&given, request.client())?))
        }
        Operation::SignOut => {
            request.ticket().inspect(|ticket| api.sessions.end(ticket));
            session(api, None)
        }
        Operation::ReleaseCall => answer(ok, calls.release(request.id()?, via).await?),
        Operation::AddParticipant => match join_list::list_in(request) {
            Some(list) => {
                let (status, results) = join_list::join_all(api, request, list?).await?;
                answer(status, results)
            }
            None => {
                let new = in_a_call(api, request, request.asked(NewParticipant::read)).await?;
                answer(StatusCode::CREATED, calls.join(request.id()?, new).await?)
            }
        },
        Operation::GetParticipant => {
            let who = in_a_call(api, request, request.who()).await?;
            answer(ok, calls.participant(request.id()?, who, via).await?)
        }
        Operation::ChangeParticipant => {
            let who = in_a_call(api, request, request.who()).await?;
            let patch = in_a_call(api, request, request.asked(|it| Patch::read(it, who))).await?;
            calls.change(request.id()?, who, patch).await?;
            answer(ok, calls.participant(request.id()?, who, None).await?)
        }
        Operation::RemoveParticipant => {
            let who = in_a_call(api, request, request.who()).await?;
            answer(ok, calls.leave(request.id()?, who, via).await?)
        }
        Operation::Announce => {
            let file = Asked { what: (), written: request.body.clone(), via };
            answer(ok, calls.announce(request.id()?, file).await?)
        }
        Operation::ListGroups => {
            let Query(GroupFilter { group, cell }) =
                Query::try_from_uri(&request.parts.uri).map_err(Problem::bad_request)?;
            let mut groups = calls.groups(group.as_ref(), cell.as_ref());
            groups.retain(|group| rights::shows(principal, group));
            answer(ok, Groups { groups })
        }
        Operation::GetGroup => {
            let mut groups =
                calls.groups(None, None).into_iter().filter(|it| rights::shows(principal, it));
            let found = groups.find(|it| request.id().is_ok_and(|id| id == it.reference));
            answer(ok, found.ok_or(Refusal::UnknownGroup)?)
        }
        Operation::SendCommand => {
            let command = in_a_call(api, request, request.asked(Fields::command)).await?;
            answer(ok, calls.command(request.id()?, command).await?)
        }
        Operation::FollowEvents => events::follow(api, request)?,
        Operation::GetHealth => {
            let health = calls.health();
            answer(if health.status == "ok" { ok } else { StatusCode::SERVICE_UNAVAILABLE }, health)
        }
        Operation::GetMetrics => {
            let kind = [(header::CONTENT_TYPE, "text/plain; version=0.0.4")];
            (kind, metrics::page(&api.node, (api.count_sip_dialogs)())).into_response()
        }
        Operation::GetOpenApi => answer(ok, openapi::document()),
    })
}

async fn list_calls(api: &Api, request: &Request) -> Result<Listing, Problem> {
    let mut list = api.calls.list(request.via, request.others()?).await;
    let sees = |id: &Name| rights::sees(api, request.principal, id);
    list.calls.retain(|call| call.id().as_ref().is_some_and(sees));
    list.unreachable.iter_mut().for_each(|ids| ids.retain(sees));
    Ok(list)
}

fn session(api: &Api, ticket: Option<&Ticket>) -> Response {
    let dispatcher = ticket.and_then(|it| {
        if let Principal::Dispatcher(name) = it.principal { Some(name) } else { None }
    });
    let config = &api.node.config;
    let session = Session {
        dispatcher,
        needs_token: config.token.is_some(),
        records: config.record.is_some(),
    };
    ([(header::SET_COOKIE, api.sessions.cookie(ticket))], Json(session)).into_response()
}

/// If the call is missing too, that is the problem that is told.
async fn in_a_call<T>(
    api: &Api,
    request: &Request,
    read: Result<T, Problem>,
) -> Result<T, Problem> {
    if read.is_err() {
        api.calls.describe(request.id()?, request.via).await?;
    }
    read
}

fn peer(api: &Api, headers: &HeaderMap) -> Result<Name, Problem> {
    guard::sender(api, headers).map(|sender| sender.node).ok_or_else(Problem::only_for_nodes)
}

async fn answer_peer(
    State(api): State<Arc<Api>>,
    headers: HeaderMap,
    question: Bytes,
) -> Result<Response, Problem> {
    let node = peer(&api, &headers)?;
    let reply = to_the_end(async move { api.peers.answer(node, &question).await }).await?;
    Ok(answer(StatusCode::OK, reply))
}

async fn feed_peer(State(api): State<Arc<Api>>, headers: HeaderMap) -> Result<Response, Problem> {
    let lines = api.peers.feed(peer(&api, &headers)?, events::resumed(&api.node, &headers)?)?;
    Ok(Response::new(Body::from_stream(lines.map(Ok::<_, Infallible>))))
}
