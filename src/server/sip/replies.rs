//! Answering requests, without waiting for a peer that does not read.

use std::time::Duration;

use rsipstack::{
    platform::CancellationToken,
    sip::{Header, Method, StatusCode},
    transaction::transaction::Transaction,
    transport::SipConnection,
};
use tokio::time::timeout;

/// A write waits only for a peer that has left its buffers full.
const WRITE_PATIENCE: Duration = Duration::from_millis(500);

/// Runs something that writes to `connection`. A peer that does not read is given up.
pub async fn writing<T>(
    connection: Option<SipConnection>,
    work: impl Future<Output = T>,
) -> Option<T> {
    let outcome = timeout(WRITE_PATIENCE, work).await.ok();
    if let Some(connection) = connection.filter(|it| outcome.is_none() && it.is_reliable()) {
        connection.cancel_token().inspect(CancellationToken::cancel);
        tokio::spawn(async move { connection.close().await });
    }
    outcome
}

/// For a stranger. The stack repeats the answer only if the request is repeated.
pub async fn reply_once(
    transaction: &mut Transaction,
    status: impl Into<StatusCode>,
    headers: Vec<Header>,
    body: Option<String>,
) -> Option<()> {
    let connection = transaction.connection.clone();
    let replied = transaction.reply_with(status.into(), headers, body.map(String::into_bytes));
    writing(connection, replied).await?.ok()
}

/// Answers, and for an INVITE goes on repeating the answer until the ACK, which it gives.
pub async fn reply(
    mut transaction: Transaction,
    status: impl Into<StatusCode>,
    headers: Vec<Header>,
    body: Option<String>,
) -> Option<rsipstack::sip::Request> {
    reply_once(&mut transaction, status, headers, body).await?;
    while transaction.original.method == Method::Invite {
        match transaction.receive().await? {
            rsipstack::sip::SipMessage::Request(request) if request.method == Method::Ack => {
                return Some(request);
            }
            _ => {}
        }
    }
    None
}
