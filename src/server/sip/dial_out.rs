//! Calling a dispatcher of the `establish` list, again and again until they answer or the call ends.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};

use super::{
    invitation::{Answered, Failure, Invitation},
    registrar::Target,
    stack::address::Uri,
    state::Sip,
};
use crate::{CallHandle, Name, OriginatorInfo, register};

const LOOK_EVERY: Duration = Duration::from_millis(500);

struct Caller {
    sip: Arc<Sip>,
    call: CallHandle,
    who: Name,
    info: Option<OriginatorInfo>,
}

/// For one who has been in the call, and is out of it in a moment.
pub async fn call_again(sip: Arc<Sip>, id: Name, who: Name) {
    sleep(LOOK_EVERY).await;
    call(sip, id, who, None).await;
}

pub async fn call(sip: Arc<Sip>, id: Name, who: Name, info: Option<OriginatorInfo>) {
    let Some(call) = sip.node.engine.call(&id) else { return };
    let caller = Caller { sip, call, who, info };
    if let Some(entry) = caller.address().filter(|entry| Uri::parse(entry).is_none()) {
        warn!(call = id.as_str(), entry, "this is no SIP address that can be called");
    }
    let mut is_first_failure = true;
    while let Some(rung) = caller.unless_needless(Box::pin(caller.ring())).await {
        let joined = match rung {
            // The other phones are cancelled once it can be said that this one has answered.
            Ok((answered, _others)) => Box::pin(answered.join()).await,
            Err(failure) => Err(failure),
        };
        let mut pause = caller.sip.config.retry;
        match joined {
            Ok(leg) => return drop(tokio::spawn(leg.run())),
            Err(Failure::Hopeless(why)) => {
                // If the queue is full, the call goes on asking, which does no harm.
                drop(caller.call.stop_calling(who));
                if caller.call.is_ongoing() {
                    caller.sip.gone.lock().insert((id, who));
                }
                return warn!(
                    call = id.as_str(),
                    who = who.as_str(),
                    why,
                    "a dispatcher cannot be called"
                );
            }
            Err(Failure::TryAgain(why) | Failure::Unreachable(why)) => {
                // After a hand-over, a phone may still be ending its dialog with the old anchor.
                if std::mem::take(&mut is_first_failure) && why.starts_with("486") {
                    pause = pause.min(LOOK_EVERY);
                }
                info!(
                    call = id.as_str(),
                    who = who.as_str(),
                    why,
                    "a dispatcher will be called again"
                );
            }
        }
        if caller.unless_needless(sleep(pause)).await.is_none() {
            return;
        }
    }
}

impl Caller {
    /// Gives up `work` once the call has ended, or the dispatcher has come some other way.
    async fn unless_needless<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut watch = self.sip.watchers.watch(self.call.id());
        let is_needless = async {
            while self.call.is_ongoing() && !self.call.has_dispatcher(&self.who) {
                drop(timeout(LOOK_EVERY, watch.news.recv()).await);
            }
        };
        tokio::select! { biased; () = is_needless => None, done = work => Some(done) }
    }

    fn address(&self) -> Option<&str> {
        let mut entries = self.call.group()?.establish.iter().map(String::as_str);
        entries.find(|entry| register::is_address(entry) && register::names(entry, &self.who))
    }

    /// The phones that have registered, or else the address on the list. A plain name that has none is
    /// for the call-control layer to call.
    async fn targets(&self) -> Vec<Target> {
        let registered = self.sip.registrar.targets(&self.who);
        if !registered.is_empty() {
            return registered;
        }
        match self.address() {
            Some(entry) => Vec::from_iter(Uri::parse(entry).map(Target::at)),
            None => self
                .sip
                .calls
                .phones_elsewhere(self.who)
                .await
                .into_iter()
                .filter_map(Target::of)
                .collect(),
        }
    }

    async fn wait_for_targets(&self) -> Vec<Target> {
        loop {
            while !self.call.has_seat_for_listed() {
                sleep(LOOK_EVERY).await;
            }
            let registration = self.sip.registrar.changed.notified();
            match self.targets().await {
                none if none.is_empty() => drop(timeout(self.sip.config.retry, registration).await),
                targets => return targets,
            }
        }
    }

    /// Rings all their phones, and gives the first that answers with those that still ring. While any
    /// rings, one that is busy is tried again, and one that registers is added.
    async fn ring(&self) -> Result<(Answered, impl Send + use<>), Failure> {
        let invite = |target: Target| {
            let emergency = self.call.is_in_emergency_mode();
            let invitation = Invitation::new(&self.sip, &self.call, self.who, self.info, emergency);
            Box::pin(async move { (target.uri.clone(), invitation.send(target).await) })
        };
        let targets = self.wait_for_targets().await;
        // Each with the time from which it may be tried again.
        let mut tried: Vec<(Uri, Option<Instant>)> =
            targets.iter().map(|it| (it.uri.clone(), None)).collect();
        let mut ringing: FuturesUnordered<_> = targets.into_iter().map(invite).collect();
        let (mut best, end) =
            (Failure::Hopeless(String::new()), Instant::now() + self.sip.config.ring);
        while Instant::now() < end {
            match timeout_at(end.min(Instant::now() + LOOK_EVERY), ringing.next()).await {
                Ok(None) => return Err(best),
                Ok(Some((_, Ok(answered)))) => return Ok((answered, ringing)),
                Ok(Some((uri, Err(failure)))) => {
                    let again = (!matches!(failure, Failure::Hopeless(_)))
                        .then(|| Instant::now() + self.sip.config.retry);
                    tried.iter_mut().filter(|it| it.0 == uri).for_each(|it| it.1 = again);
                    if matches!(best, Failure::Hopeless(_)) {
                        best = failure;
                    }
                }
                Err(_) => {
                    tried.retain(|(_, again)| again.is_none_or(|again| again > Instant::now()));
                    for target in self.sip.registrar.targets(&self.who) {
                        if Instant::now() + LOOK_EVERY < end
                            && tried.iter().all(|it| it.0 != target.uri)
                        {
                            tried.push((target.uri.clone(), None));
                            ringing.push(invite(target));
                        }
                    }
                }
            }
        }
        Err(Failure::TryAgain("no answer".to_owned()))
    }
}
