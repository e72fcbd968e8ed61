//! Settling the doubts about calls' pictures, and finding out which calls have died with their anchors.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tracing::{debug, warn};

use super::{
    gallery::{Doubt, Source},
    membership::{Membership, ROUND},
    portrait,
    relays::Relays,
    survey::Survey,
    trunks::Trunks,
};
use crate::{Name, server::problem::Problem};

/// A call counts as dead once every look has found it on no node for this long.
const DEAD_AFTER: Duration = Duration::from_secs(1);
/// An anchor that is only silent may be frozen or cut off, with its calls going on.
const SILENT_ANCHOR_PATIENCE: Duration = Duration::from_secs(30);
const AT_ONCE: usize = 32;

enum Finding {
    Settled,
    Unclear,
    Nowhere,
}

pub struct Review {
    pub membership: Arc<Membership>,
    pub trunks: Arc<Trunks>,
    pub relays: Arc<Relays>,
}

impl Review {
    pub async fn run(self) {
        let (gallery, mut missing_since) = (&self.membership.gallery, HashMap::new());
        loop {
            tokio::time::sleep(ROUND).await;
            self.follow_flags();
            let mut doubts = gallery.take_doubts();
            let may_come_back = |(id, _, source): &mut (Name, Doubt, Source)| {
                source.is_cut
                    && self.membership.may_come_back(&source.anchor)
                    && missing_since
                        .get(id)
                        .is_some_and(|since: &Instant| since.elapsed() < SILENT_ANCHOR_PATIENCE)
            };
            doubts
                .extract_if(.., may_come_back)
                .for_each(|(id, doubt, _)| gallery.doubt(id, doubt));
            let mut looks = stream::iter(doubts)
                .map(async |(id, doubt, source)| {
                    (id, doubt, self.look(id, doubt, &source).await, source)
                })
                .buffer_unordered(AT_ONCE);
            while let Some((id, doubt, finding, source)) = looks.next().await {
                let since = missing_since.remove(&id).unwrap_or_else(Instant::now);
                match finding {
                    Ok(Finding::Settled) => continue,
                    Ok(Finding::Nowhere) if since.elapsed() >= DEAD_AFTER => {
                        if gallery.source(&id).is_some() {
                            warn!(
                                call = id.as_str(),
                                anchor = source.anchor.name.as_str(),
                                "the call is lost with its anchor"
                            );
                        }
                        gallery.declare_dead(id, |now| now.anchor == source.anchor);
                    }
                    Ok(Finding::Nowhere) => drop(missing_since.insert(id, since)),
                    Ok(Finding::Unclear) => {}
                    Err(problem) => debug!(
                        call = id.as_str(),
                        problem = problem.error,
                        "the call's state is asked for again"
                    ),
                }
                gallery.doubt(id, doubt);
            }
            missing_since.retain(|id, _| gallery.look_at(id, |_| ()).is_some());
        }
    }

    /// A call with nobody in it has no events, and one that has moved may have had them dropped.
    fn follow_flags(&self) {
        let membership = &self.membership;
        for (id, anchor) in membership.flags() {
            membership
                .peer(&anchor)
                .into_iter()
                .for_each(|peer| _ = membership.gallery.expect(id, &peer));
        }
    }

    async fn look(&self, id: Name, doubt: Doubt, source: &Source) -> Result<Finding, Problem> {
        let (membership, gallery) = (&*self.membership, &self.membership.gallery);
        if let Some(call) = membership.node.engine.call(&id) {
            let picture = portrait::of_own(membership, &self.trunks, &call).await?;
            gallery.settle(id, &membership.own, picture, doubt);
            return Ok(Finding::Settled);
        }
        let is_flagged = membership.flag(&id).is_none_or(|flag| flag == Some(source.anchor.name));
        if source.is_sound()
            && source.anchor != membership.own
            && is_flagged
            && let Some(picture) = portrait::fetch(membership, &source.anchor, id).await?
        {
            gallery.settle(id, &source.anchor, picture, doubt);
            return Ok(Finding::Settled);
        }
        let survey =
            Survey::take(membership, membership.peers_heard(), id, source.anchor.name).await;
        let Some(anchor) = survey.anchor() else {
            let is_nowhere = self.is_nowhere(id, source, &survey);
            return Ok(if is_nowhere { Finding::Nowhere } else { Finding::Unclear });
        };
        let Some(picture) = portrait::fetch(membership, anchor, id).await? else {
            return Ok(Finding::Unclear);
        };
        gallery.settle(id, anchor, picture, doubt);
        Ok(Finding::Settled)
    }

    /// A node that is cut off from everything cannot tell.
    fn is_nowhere(&self, id: Name, source: &Source, survey: &Survey) -> bool {
        let membership = &self.membership;
        // A process that has taken its name speaks for it.
        let has_disowned = source.anchor == membership.own
            || survey.answers().any(|(peer, _)| peer.name == source.anchor.name);
        let is_gone = match membership.flag(&id) {
            Some(flag) => flag.is_none() && (has_disowned || !membership.is_member(&source.anchor)),
            None => {
                has_disowned
                    || survey.is_heard() == Some(false)
                    || membership.has_ended(&source.anchor)
            }
        };
        is_gone
            && survey.is_complete()
            && (has_disowned || survey.is_heard() != Some(true))
            && survey.relays().next().is_none()
            && !self.relays.has_members(&id)
    }
}
