//! This node's session with etcd: a lease that holds its membership and its claims, and a copy of
//! what every node has stored.
//!
//! | key | value | lease |
//! |---|---|---|
//! | `/vgcs/nodes/<name>` | a [`Peer`] | the node's |
//! | `/vgcs/calls/<id>` | a [`Claim`]: the on-going flag | the anchor's |
//! | `/vgcs/register` | the register | none |

use std::{
    collections::{HashMap, HashSet},
    error::Error,
    fs, io,
    sync::Arc,
    time::{Duration, Instant},
};

use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, EventType, GetOptions, Identity,
    KeyValue, PutOptions, TlsOptions, Txn, TxnOp, TxnOpResponse, WatchOptions,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{sync::watch, time::timeout};
use tracing::{error, info, warn};

use super::peer::Peer;
use crate::{Name, server::config::ClusterConfig};

const PREFIX: &str = "/vgcs/";
const WRITTEN: &str = "written_ms";
/// The shortest that etcd grants with its usual election timeout.
const LEASE_SECONDS: i64 = 2;
const RENEW_EVERY: Duration = Duration::from_millis(300);
/// How long a set-up waits for etcd before it goes ahead without.
const PATIENCE: Duration = Duration::from_millis(700);
/// etcd takes requests of 1.5 MB by default.
const MOST_REGISTER_BYTES: usize = 1500 << 10;
/// etcd can renew leases and refuse all else, so a write is tried this often.
const PROBE_EVERY: Duration = Duration::from_secs(2);
const SESSION_PATIENCE: Duration = Duration::from_secs(2);

type Failure = Box<dyn Error + Send + Sync>;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub anchor: Name,
}

#[derive(Default)]
pub struct View {
    /// If not, the rest is as etcd last had it.
    pub is_current: bool,
    pub problem: Option<String>,
    pub nodes: HashMap<Name, Peer>,
    pub calls: HashMap<Name, Claim>,
    /// The latest that etcd has had.
    pub register: Option<Arc<[u8]>>,
    has_register: bool,
    /// As granted.
    pub lease: Duration,
}

impl View {
    /// Entries that cannot be read, such as a later version's kinds, are left alone.
    fn apply(&mut self, entry: &KeyValue, is_deleted: bool) {
        fn update<T: serde::de::DeserializeOwned>(
            map: &mut HashMap<Name, T>,
            name: &str,
            value: &[u8],
        ) {
            let Ok(name) = Name::new(name) else { return };
            map.remove(&name);
            map.extend(serde_json::from_slice(value).ok().map(|value| (name, value)));
        }
        let (key, value) = (
            entry.key_str().unwrap_or_default().trim_start_matches(PREFIX),
            if is_deleted { &[] } else { entry.value() },
        );
        match key.split_once('/') {
            Some(("nodes", name)) => update(&mut self.nodes, name, value),
            Some(("calls", id)) => update(&mut self.calls, id, value),
            None if key == "register" => {
                self.has_register = !is_deleted;
                self.register = self.has_register.then(|| value.into()).or(self.register.take());
            }
            _ => {}
        }
    }
}

pub struct Etcd {
    pub view: watch::Sender<View>,
    own: Peer,
    session: Mutex<Option<(Client, i64)>>,
    /// A register that is still to be stored.
    unpublished: Mutex<Option<Value>>,
    options: Mutex<ConnectOptions>,
    /// Why the session must be opened anew.
    spoilt: Mutex<Option<Failure>>,
}

/// Stores `value` under `lease` unless the key is taken, and gives what holds it otherwise.
async fn put_if_absent(
    client: &mut Client,
    key: String,
    value: impl Into<Vec<u8>>,
    lease: i64,
) -> Result<Option<KeyValue>, Failure> {
    let put = TxnOp::put(key.clone(), value, Some(PutOptions::new().with_lease(lease)));
    let transaction = Txn::new()
        .when([Compare::create_revision(key.clone(), CompareOp::Equal, 0)])
        .and_then([put])
        .or_else([TxnOp::get(key, None)]);
    Ok(match client.txn(transaction).await?.op_responses().pop() {
        Some(TxnOpResponse::Get(found)) => found.kvs().first().cloned(),
        _ => None,
    })
}

fn options(config: &ClusterConfig) -> io::Result<ConnectOptions> {
    let mut options =
        ConnectOptions::new().with_connect_timeout(PATIENCE).with_require_leader(true);
    if let Some((username, password)) = &config.login {
        options = options.with_user(username, password).with_auto_token_refresh(true);
    }
    if config.etcd.iter().any(|url| url.starts_with("https:")) {
        let authority = config
            .authority
            .as_ref()
            .ok_or_else(|| io::Error::other("etcd over https needs an `authority` in [cluster]"))?;
        let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(fs::read(authority)?));
        if let Some((certificate, key)) = &config.identity {
            tls = tls.identity(Identity::from_pem(fs::read(certificate)?, fs::read(key)?));
        }
        options = options.with_tls(tls);
    }
    Ok(options)
}

/// etcd's own words, without the wrapping of gRPC.
fn cause(why: &Failure) -> String {
    match why.downcast_ref() {
        Some(etcd_client::Error::GRpcStatus(status)) => status.message().to_owned(),
        _ => why.to_string(),
    }
}

/// So that one from a restored snapshot can be told from a later one.
fn dated(mut register: Value) -> Value {
    register[WRITTEN] = jiff::Timestamp::now().as_millisecond().into();
    register
}

fn call_key(call: Name) -> String {
    format!("{PREFIX}calls/{call}")
}

impl Etcd {
    pub fn start(
        config: &ClusterConfig,
        own: &Peer,
        register: Option<Value>,
    ) -> io::Result<Arc<Self>> {
        let etcd = Arc::new(Self {
            view: watch::Sender::default(),
            own: own.clone(),
            session: Mutex::default(),
            unpublished: Mutex::new(register.map(dated)),
            options: Mutex::new(options(config)?),
            spoilt: Mutex::default(),
        });
        let (this, urls) = (etcd.clone(), config.etcd.clone());
        tokio::spawn(async move {
            // A lease outlives a broken connection, and one member of etcd can stand in for another.
            let (mut lease, mut reported) = (None, HashSet::new());
            for url in urls.iter().cycle() {
                let Err(why) = this.hold_session(url, &mut lease).await;
                *this.session.lock() = None;
                let problem = format!("etcd cannot be used: {}", cause(&why));
                this.view.send_modify(|view| {
                    if std::mem::take(&mut view.is_current) {
                        reported.clear();
                    }
                    view.problem = Some(problem.clone());
                    if reported.insert(problem.clone()) {
                        warn!(
                            problem,
                            "running calls go on, and new ones start without the on-going flag"
                        );
                    }
                });
                tokio::time::sleep(RENEW_EVERY).await;
            }
        });
        Ok(etcd)
    }

    /// The next session goes by the certificates and the password as they are now.
    pub fn reload(&self, config: &ClusterConfig) -> io::Result<()> {
        *self.options.lock() = options(config)?;
        Ok(())
    }

    /// Stores this node's entry unless it is there. etcd refuses that whenever it would refuse a flag.
    async fn enrol(&self, client: &mut Client, lease: i64) -> Result<(), Failure> {
        let key = format!("{PREFIX}nodes/{}", self.own.name);
        match put_if_absent(client, key, json!(self.own).to_string(), lease).await? {
            Some(holder) if holder.lease() != lease => {
                Err(format!("another node is called {}", self.own.name).into())
            }
            _ => Ok(()),
        }
    }

    /// Gives the time that etcd has granted.
    async fn hold_lease(
        client: &mut Client,
        lease: &mut Option<i64>,
    ) -> Result<(i64, Duration), Failure> {
        let seconds = |ttl: i64| Duration::from_secs(ttl.unsigned_abs());
        if let Some(id) = *lease {
            let known = client.lease_time_to_live(id, None).await?;
            if known.ttl() >= 0 {
                return Ok((id, seconds(known.granted_ttl())));
            }
        }
        let granted = client.lease_grant(LEASE_SECONDS, None).await?;
        if granted.ttl() > LEASE_SECONDS {
            info!(seconds = granted.ttl(), "etcd has granted a longer lease than was asked for");
        }
        Ok((*lease.insert(granted.id()), seconds(granted.ttl())))
    }

    async fn hold_session(
        &self,
        url: &str,
        lease: &mut Option<i64>,
    ) -> Result<std::convert::Infallible, Failure> {
        let options = self.options.lock().clone();
        let open = async {
            let mut client = Client::connect([url], Some(options)).await?;
            let (id, granted) = Self::hold_lease(&mut client, lease).await?;
            let renewals = client.lease_keep_alive(id).await?;
            self.enrol(&mut client, id).await?;
            self.store_register(&mut client).await?;
            let all = client.get(PREFIX, Some(GetOptions::new().with_prefix())).await?;
            let after = all.header().map_or(0, |header| header.revision()) + 1;
            let changes = client
                .watch(PREFIX, Some(WatchOptions::new().with_prefix().with_start_revision(after)))
                .await?;
            Ok::<_, Failure>((client, (id, granted), renewals, all, changes))
        };
        let (mut client, (id, granted), (mut renewer, mut renewals), all, mut changes) =
            timeout(SESSION_PATIENCE, open).await??;
        *self.session.lock() = Some((client.clone(), id));
        *self.spoilt.lock() = None;
        let known = self.view.borrow().register.clone();
        let mut view =
            View { is_current: true, register: known.clone(), lease: granted, ..View::default() };
        all.kvs().iter().for_each(|entry| view.apply(entry, false));
        let read = |text: &Option<Arc<[u8]>>| serde_json::from_slice::<Value>(text.as_ref()?).ok();
        if let Some((ours, theirs)) = read(&known).zip(read(&view.register))
            && ours[WRITTEN]
                .as_u64()
                .zip(theirs[WRITTEN].as_u64())
                .is_some_and(|(ours, theirs)| ours > theirs)
        {
            warn!("etcd has an older register than before, so the newer one is stored again");
            self.unpublished.lock().get_or_insert(ours);
            view.register = known;
        }
        info!(node = self.own.name.as_str(), members = view.nodes.len(), "joined the cluster");
        self.view.send_replace(view);

        let renewing = async {
            let mut probed = Instant::now();
            loop {
                self.spoilt.lock().take().map_or(Ok(()), Err)?;
                if probed.elapsed() > PROBE_EVERY {
                    timeout(SESSION_PATIENCE, self.enrol(&mut client, id)).await??;
                    probed = Instant::now();
                }
                timeout(SESSION_PATIENCE, self.restore_register(&mut client)).await??;
                renewer.keep_alive().await?;
                if timeout(SESSION_PATIENCE / 2, renewals.message())
                    .await??
                    .is_none_or(|renewal| renewal.ttl() <= 0)
                {
                    return Err("the lease has run out".into());
                }
                timeout(SESSION_PATIENCE, self.store_register(&mut client)).await??;
                tokio::time::sleep(RENEW_EVERY).await;
            }
        };
        let watching = async {
            loop {
                let batch = changes
                    .message()
                    .await?
                    .filter(|batch| !batch.canceled())
                    .ok_or("the watch has ended")?;
                let entries = batch.events().iter().filter_map(|change| {
                    Some((change.kv()?, change.event_type() == EventType::Delete))
                });
                self.view.send_modify(|view| {
                    entries.for_each(|(entry, is_deleted)| view.apply(entry, is_deleted))
                });
            }
        };
        tokio::select! { ended = renewing => ended, ended = watching => ended }
    }

    async fn store_register(&self, client: &mut Client) -> Result<(), Failure> {
        let Some(register) = self.unpublished.lock().clone() else { return Ok(()) };
        match register.to_string() {
            text if text.len() > MOST_REGISTER_BYTES => error!(
                bytes = text.len(),
                most = MOST_REGISTER_BYTES,
                "the register is too large for etcd; the shared one stays"
            ),
            text => drop(client.put(format!("{PREFIX}register"), text, None).await?),
        }
        self.unpublished.lock().take_if(|waiting| *waiting == register);
        Ok(())
    }

    /// For an etcd that has come back empty.
    async fn restore_register(&self, client: &mut Client) -> Result<(), Failure> {
        let lost = Some(self.view.borrow())
            .filter(|view| !view.has_register)
            .and_then(|it| it.register.clone());
        if let Some(register) = lost
            && put_if_absent(client, format!("{PREFIX}register"), &*register, 0).await?.is_none()
        {
            warn!("etcd had lost the register, which is stored again");
        }
        Ok(())
    }

    /// Stores the register for every node, as soon as etcd answers.
    pub fn publish(&self, register: Value) {
        *self.unpublished.lock() = Some(dated(register));
    }

    /// Runs one request, if there is a session and etcd answers in time.
    async fn ask<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: impl FnOnce(Client, i64) -> F,
    ) -> Option<T> {
        let (client, lease) = self.session.lock().clone()?;
        match timeout(PATIENCE, request(client, lease)).await {
            Ok(Ok(answer)) => return Some(answer),
            Ok(Err(why)) => *self.spoilt.lock() = Some(why),
            Err(_) => warn!("etcd has not answered in time"),
        }
        None
    }

    /// Sets the on-going flag unless it is set. Gives the call's anchor, or `None` without etcd.
    pub async fn claim(&self, call: Name) -> Option<Name> {
        let ours = Claim { anchor: self.own.name };
        self.ask(|mut client, lease| async move {
            let holder =
                put_if_absent(&mut client, call_key(call), json!(ours).to_string(), lease).await?;
            Ok(holder.map_or(Ok(ours), |holder| serde_json::from_slice(holder.value()))?.anchor)
        })
        .await
    }

    /// As [`claim`](Self::claim), but the flag of `fallen` counts as none.
    pub async fn seize(&self, call: Name, fallen: Name) -> Option<Name> {
        let value = |anchor| json!(Claim { anchor }).to_string();
        let replaced = self.ask(|mut client, lease| async move {
            let put = TxnOp::put(
                call_key(call),
                value(self.own.name),
                Some(PutOptions::new().with_lease(lease)),
            );
            let is_theirs = Compare::value(call_key(call), CompareOp::Equal, value(fallen));
            Ok(client.txn(Txn::new().when([is_theirs]).and_then([put])).await?.succeeded())
        });
        if replaced.await? { Some(self.own.name) } else { self.claim(call).await }
    }

    /// Clears the flag if it is ours.
    pub async fn free(&self, call: Name) {
        let key = call_key(call);
        self.ask(|mut client, lease| async move {
            Ok(client
                .txn(
                    Txn::new()
                        .when([Compare::lease(key.clone(), CompareOp::Equal, lease)])
                        .and_then([TxnOp::delete(key, None)]),
                )
                .await?)
        })
        .await;
    }

    /// The call's anchor right now, where the view may be a moment behind.
    pub async fn look_up(&self, call: Name) -> Option<Name> {
        let found = self
            .ask(|mut client, _| async move { Ok(client.get(call_key(call), None).await?) })
            .await?;
        serde_json::from_slice(found.kvs().first()?.value()).ok().map(|claim: Claim| claim.anchor)
    }

    /// Gives up the membership and every claim at once.
    pub async fn leave(&self) {
        self.ask(|mut client, lease| async move { Ok(client.lease_revoke(lease).await?) }).await;
    }
}
