//! [`Peers`] for a cluster. A node lets in whoever shows the key that it has stored in etcd, so being
//! able to read etcd is what makes a member.

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use serde_json::{Value, json};

use super::{
    messages::{Ask, Reply},
    routing::Cluster,
};
use crate::{
    Events, Name,
    server::{peers::Peers, problem::Problem},
};

#[async_trait]
impl Peers for Cluster {
    fn key(&self) -> Option<&str> {
        Some(&self.membership.own.key)
    }

    async fn answer(&self, peer: Name, question: &[u8]) -> Result<Value, Problem> {
        let node = &self.membership.node;
        let reply = match serde_json::from_slice(question).map_err(Problem::bad_request)? {
            Ask::Attach { call, address, key, emergency, public_key } => {
                self.trunks.attach(call, peer, address, key, emergency, public_key).await?
            }
            Ask::Phones { who } => Reply::Phones(node.phones.of(&who)),
            Ask::Join { key, number, member } => self.trunks.join(key, number, *member).await?,
            Ask::Reconnect { key, who, rtp } => self.trunks.reconnect(key, who, &rtp).await?,
            Ask::Members { call, key } => self.trunks.members(call, key),
            Ask::Command { call, command } => {
                node.carry_out(&node.call(&call)?, *command).await?;
                Reply::Done
            }
            Ask::Streams { call, only: None } => Reply::Streams(node.streams.views(&call)),
            Ask::Streams { call, only: Some(who) } => Reply::Streams(
                node.streams.view_of(&call, &who).map(|it| (who, it)).into_iter().collect(),
            ),
        };
        Ok(json!(reply))
    }

    fn feed(&self, peer: Name, events: Events) -> Result<BoxStream<'static, String>, Problem> {
        Ok(self.feeds.clone().lines_for(peer, events))
    }
}
