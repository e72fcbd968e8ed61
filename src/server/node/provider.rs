//! [`Calls`] for a node on its own.

use async_trait::async_trait;
use tracing::info;

use super::local::Node;
use crate::{
    Command, Name,
    server::{
        calls::{Answer, Asked, Calls, Outcome, Placed, Started},
        config::Config,
        peers::Sender,
        problem::Problem,
        requests::{CallList, CallView, Caused, Health, Joined, NewCall, NewParticipant},
    },
};

#[async_trait]
impl Calls for Node {
    async fn start(&self, new: Asked<NewCall>) -> Result<Started, Problem> {
        let (call, is_new) = self.create(&new.what)?;
        Ok(Started { call: Answer::Own(self.view(&call).await?), is_new })
    }

    async fn place(&self, new: &NewCall) -> Result<Placed, Problem> {
        self.create(new).map(|(call, is_new)| Placed::Here { call, is_new })
    }

    async fn list(&self, _: Option<Sender>) -> Answer<CallList> {
        Answer::Own(CallList { calls: self.views().await })
    }

    async fn describe(&self, call: Name, _: Option<Sender>) -> Outcome<CallView> {
        self.view(&self.call(&call)?).await.map(Answer::Own)
    }

    async fn release(&self, call: Name, _: Option<Sender>) -> Outcome<Caused> {
        self.insist(&self.call(&call)?, Command::release(None)).await.map(Answer::Own)
    }

    async fn join(&self, call: Name, new: Asked<NewParticipant>) -> Outcome<Joined> {
        self.admit(&self.call(&call)?, new.what).await.map(Answer::Own)
    }

    async fn leave(&self, call: Name, who: Name, _: Option<Sender>) -> Outcome<Caused> {
        self.insist(&self.call(&call)?, Command::leave(who)).await.map(Answer::Own)
    }

    async fn command(&self, call: Name, command: Asked<Command>) -> Outcome<Caused> {
        self.carry_out(&self.call(&call)?, command.what).await.map(Answer::Own)
    }

    fn health(&self) -> Health {
        let status = if self.is_draining() { "draining" } else { "ok" };
        let warning = self.recording.as_ref().and_then(|failures| failures.current.lock().clone());
        Health { status, calls: self.engine.calls().len(), warnings: warning.into_iter().collect() }
    }

    fn reload(&self, config: Config) {
        self.engine.set_register(config.engine.register);
        info!("the register was reloaded");
    }
}
