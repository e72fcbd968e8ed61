//! Starting a call on this node from the picture that another has left.

use std::time::{Duration, Instant};

use super::{
    membership::Membership,
    picture::{Figure, Picture, Place},
};
use crate::{
    CallHandle, Error, Name, Role,
    call::{Heir, Heritage, Tenure},
    register::Resumption,
};

/// A dispatcher's phone that was in the call is called for this long.
const RECALL_FOR: Duration = Duration::from_secs(120);

/// The node that has been the anchor.
#[derive(Clone, Copy)]
pub enum Predecessor {
    /// It stays for a while, as a relay.
    Leaving(Name),
    Fallen(Name),
}

pub fn resume(
    membership: &Membership,
    id: Name,
    picture: Picture,
    from: Predecessor,
) -> Result<CallHandle, Error> {
    let heir = |figure: &Figure| Heir {
        participant: figure.participant.clone(),
        tenure: tenure(figure, &picture, from),
        is_listed: false,
        is_muted: figure.muted,
        is_signalled: figure.signalled,
    };
    let mut recalled = Vec::new();
    for (name, figure) in &picture.figures {
        if let Some(phone) = figure.place.as_ref().and_then(|place| place.phone.clone()) {
            membership.recalled.set(*name, vec![(phone, Instant::now() + RECALL_FOR)]);
            recalled.push(*name);
        }
    }
    if !recalled.is_empty()
        && membership.node.config.sip.listen.or(membership.node.config.sip.tls_listen()).is_none()
    {
        tracing::warn!(
            call = id.as_str(),
            "this node has no SIP, so the call's phones are not called again"
        );
    }
    let heritage = Heritage {
        // Other nodes tell it from a new call by this.
        at_ms: picture.now_ms().max(1),
        emergency: picture.emergency,
        talker: picture.talker.map(|turn| (turn.who, turn.priority, turn.since_ms)),
        last_data_id: picture.last_data_id,
        heirs: picture.figures.values().map(heir).collect(),
    };
    let resumption = Resumption {
        settings: picture.settings.clone().unwrap_or_default(),
        is_plain: picture.is_plain,
        originator_info: picture.originator_info,
        recalled,
        heritage,
    };
    let (gallery, engine) = (&membership.gallery, &membership.node.engine);
    gallery.take_over(id, picture);
    engine.resume(id, resumption).inspect_err(|_| gallery.give_up(id))
}

fn tenure(figure: &Figure, picture: &Picture, from: Predecessor) -> Tenure {
    let (Predecessor::Leaving(old) | Predecessor::Fallen(old)) = from;
    let Some(Place { node, has_media, phone }) = &figure.place else {
        return Tenure::Awaited { is_known: false };
    };
    let has_a_cell_left = || {
        let cell = figure.participant.cell.and_then(|cell| picture.figures.get(&cell));
        cell.is_some_and(|cell| {
            cell.participant.role == Role::Cell
                && cell.place.as_ref().is_none_or(|it| it.node != old)
        })
    };
    match from {
        _ if phone.is_some() => Tenure::Lost,
        _ if *node != old => Tenure::Awaited { is_known: true },
        Predecessor::Leaving(_) if *has_media => Tenure::Awaited { is_known: true },
        Predecessor::Leaving(_) => Tenure::Firm,
        Predecessor::Fallen(_) if !has_media && has_a_cell_left() => Tenure::Firm,
        Predecessor::Fallen(_) => Tenure::Lost,
    }
}
