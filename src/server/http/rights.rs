//! What a dispatcher who has signed in may see and do: what the register gives them, and no more.

use axum::http::StatusCode;

use super::{api::Api, request::Request, routes::Operation, sessions::Principal};
use crate::{
    Command, GroupState, Name, Participant, Refusal, Role,
    input::Fields,
    server::{
        problem::Problem,
        requests::{NewCall, NewParticipant},
    },
};

fn forbidden(why: &str) -> Problem {
    Problem {
        reason: Some(Refusal::NotAuthorized),
        ..Problem::new(StatusCode::FORBIDDEN, format!("not-authorized: {why}"))
    }
}

pub fn shows(principal: Principal, group: &GroupState) -> bool {
    !matches!(principal, Principal::Dispatcher(name) if !group.group.names(&name))
}

pub fn sees(api: &Api, principal: Principal, call: &Name) -> bool {
    match principal {
        Principal::Operator => true,
        Principal::Dispatcher(name) => api.node.engine.lists_dispatcher(call, &name),
    }
}

/// `None` stands for all.
pub fn calls_of(api: &Api, principal: Principal) -> Option<Vec<Name>> {
    let groups =
        || api.calls.groups(None, None).into_iter().filter(|group| shows(principal, group));
    (principal != Principal::Operator).then(|| groups().map(|group| group.reference).collect())
}

/// They come under their own name, and claim nothing but what any of a group's dispatchers may.
pub fn check_participant(principal: Principal, participant: &Participant) -> Result<(), Problem> {
    let Principal::Dispatcher(name) = principal else { return Ok(()) };
    let plain = Participant {
        may_send_data: participant.may_send_data,
        ..Participant::new(name, participant.role)
    };
    match participant.role {
        Role::Dispatcher | Role::Listener if *participant == plain => Ok(()),
        _ => Err(forbidden(
            "a dispatcher joins under their own name, as a dispatcher or a listener, and with no other field",
        )),
    }
}

/// Lists are filtered where they are made.
pub fn check(api: &Api, operation: Operation, request: &Request) -> Result<(), Problem> {
    use Operation::*;
    let Principal::Dispatcher(name) = request.principal else { return Ok(()) };
    let for_operators = || Err(forbidden("only an operator may do this"));
    let is_in_a_call = matches!(
        operation,
        GetCall | GetParticipant | AddParticipant | AddBrowser | RemoveParticipant | SendCommand
    );
    if is_in_a_call && !sees(api, request.principal, &request.id()?) {
        return Err(Refusal::NoCall.into());
    }
    match operation {
        ListCalls | ListGroups | GetGroup | FollowEvents | ListRecords | GetRecordFile
        | GetHealth | GetOpenApi => Ok(()),
        GetSession | SignIn | SignOut | GetCall | GetParticipant | AddBrowser => Ok(()),
        ReleaseCall | ChangeParticipant | Announce | GetMetrics => for_operators(),
        RemoveParticipant if request.who()? == name => Ok(()),
        RemoveParticipant => for_operators(),
        CreateCall => {
            match request.asked(|it| NewCall::read(it, &api.node.config.engine.call))?.what {
                NewCall::SetUp(setup)
                    if setup.originator.name == name
                        && setup.originator.role == Role::Dispatcher =>
                {
                    Ok(())
                }
                _ => Err(forbidden("a dispatcher sets up a group's call, under their own name")),
            }
        }
        AddParticipant => match request.asked(NewParticipant::read)?.what {
            NewParticipant { participant, rtp: None } => {
                check_participant(request.principal, &participant)
            }
            _ => for_operators(),
        },
        SendCommand => {
            use Command::*;
            let command = request.asked(Fields::command)?.what;
            let is_own_doing = matches!(
                command,
                TalkStart { .. }
                    | TalkStop { .. }
                    | Dtmf { .. }
                    | EmergencyReset { .. }
                    | SendData { .. }
                    | ConfirmData { .. }
                    | Release { .. }
                    | Leave { .. }
            );
            if is_own_doing && command.who() == Some(name) { Ok(()) } else { for_operators() }
        }
    }
}
