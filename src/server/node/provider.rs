//! [`Calls`] for a node on its own.

use async_trait::async_trait;
use axum::response::Response;
use tracing::info;

use super::{announcement, local::Node, record_files};
use crate::{
    Command, GroupState, Name,
    server::{
        brief,
        calls::{Answer, Asked, Calls, Listing, Outcome, Placed, RecordFile, Started},
        config::Config,
        peers::Sender,
        problem::Problem,
        requests::{
            CallView, Caused, Health, Joined, NewCall, NewParticipant, ParticipantView, Patch,
            RecordSearch, Records,
        },
    },
};

#[async_trait]
impl Calls for Node {
    async fn start(&self, new: Asked<NewCall>) -> Result<Started, Problem> {
        let call = self.create(&new.what)?;
        Ok(Started { call: Answer::Own(self.view(&call).await?), is_new: call.is_new() })
    }

    async fn place(&self, new: &NewCall) -> Result<Placed, Problem> {
        self.create(new).map(Placed::Here)
    }

    async fn list(&self, _: Option<Sender>, others: Option<usize>) -> Listing {
        let calls = self.views().await.into_iter().map(|it| brief::of(Answer::Own(it), others));
        Listing { calls: calls.collect(), unreachable: None }
    }

    async fn describe(&self, call: Name, _: Option<Sender>) -> Outcome<CallView> {
        self.view(&self.call(&call)?).await.map(Answer::Own)
    }

    async fn participant(
        &self,
        call: Name,
        who: Name,
        _: Option<Sender>,
    ) -> Outcome<ParticipantView> {
        self.view_of(&self.call(&call)?, who).await.map(Answer::Own)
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

    async fn change(&self, call: Name, who: Name, patch: Asked<Patch>) -> Result<(), Problem> {
        let (call, Patch { change, rtp }) = (self.call(&call)?, patch.what);
        if let Some(rtp) = rtp {
            change.iter().try_for_each(|change| call.consider_change(who, change))?;
            self.change_stream(&call, who, &rtp).await?;
        }
        if let Some(change) = change {
            self.insist(&call, Command::change(who, change)).await?;
        }
        Ok(())
    }

    async fn announce(&self, call: Name, file: Asked<()>) -> Outcome<Caused> {
        announcement::play(&self.call(&call)?, file.written).await.map(Answer::Own)
    }

    fn is_emergency(&self, call: &Name) -> bool {
        self.engine.call(call).is_some_and(|call| call.level().is_emergency())
    }

    fn groups(&self, id: Option<&Name>, cell: Option<&Name>) -> Vec<GroupState> {
        self.engine.groups(id, cell)
    }

    async fn records(&self, search: RecordSearch) -> Result<Records, Problem> {
        let archive = self.archive.clone();
        let found =
            tokio::task::spawn_blocking(move || archive.map(|it| it.search(&search)).transpose());
        let found = found.await.map_err(Problem::unavailable)?;
        let records = found
            .map_err(|why| Problem::unavailable(format!("the records cannot be read: {why}")))?;
        Ok(Records { records: records.unwrap_or_default(), warnings: Vec::new() })
    }

    async fn record_file(&self, file: RecordFile<'_>) -> Result<Option<Response>, Problem> {
        let Some(archive) = &self.archive else { return Ok(None) };
        record_files::answer(archive, file.record, file.file, file.range).await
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
