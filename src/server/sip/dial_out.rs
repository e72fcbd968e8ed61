//! Calling a dispatcher of the `establish` list, again and again until they answer or the call ends.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};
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

pub async fn call(sip: Arc<Sip>, id: Name, who: Name, info: Option<OriginatorInfo>) {
    let Some(call) = sip.node.engine.call(&id) else { return };
    let caller = Caller { sip, call, who, info };
    if let Some(entry) = caller.address().filter(|entry| Uri::parse(entry).is_none()) {
        warn!(call = id.as_str(), entry, "this is no SIP address that can be called");
    }
    while let Some(rung) = caller.unless_needless(Box::pin(caller.ring())).await {
        let joined = match rung {
            Ok(answered) => Box::pin(answered.join()).await,
            Err(failure) => Err(failure),
        };
        match joined {
            Ok(leg) => return drop(tokio::spawn(leg.run())),
            Err(Failure::Hopeless(why)) => {
                // If the queue is full, the call goes on asking, which does no harm.
                drop(caller.call.stop_calling(who));
                return warn!(
                    call = id.as_str(),
                    who = who.as_str(),
                    why,
                    "a dispatcher cannot be called"
                );
            }
            Err(Failure::TryAgain(why) | Failure::Unreachable(why)) => {
                info!(
                    call = id.as_str(),
                    who = who.as_str(),
                    why,
                    "a dispatcher will be called again"
                );
            }
        }
        if caller.unless_needless(sleep(caller.sip.config.retry)).await.is_none() {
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

    /// Rings all their phones. The others are cancelled when one answers.
    async fn ring(&self) -> Result<Answered, Failure> {
        let targets = self.wait_for_targets().await;
        let emergency = self.call.is_in_emergency_mode();
        let invite = |target| {
            Box::pin(
                Invitation::new(&self.sip, &self.call, self.who, self.info, emergency).send(target),
            )
        };
        let mut ringing: FuturesUnordered<_> = targets.into_iter().map(invite).collect();
        let first_answer = async {
            let mut best = Failure::Hopeless(String::new());
            while let Some(outcome) = ringing.next().await {
                match outcome {
                    Ok(answered) => return Ok(answered),
                    Err(failure) if matches!(best, Failure::Hopeless(_)) => best = failure,
                    Err(_) => {}
                }
            }
            Err(best)
        };
        timeout(self.sip.config.ring, first_answer)
            .await
            .unwrap_or(Err(Failure::TryAgain("no answer".to_owned())))
    }
}
