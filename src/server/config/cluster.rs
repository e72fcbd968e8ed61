//! The `[cluster]` table, and the register as a cluster shares it.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::{
    Name, Register,
    input::{Fields, Mistake},
};

/// The format of what is kept in etcd.
pub const VERSION: u64 = 1;

#[derive(Debug, Clone, Default)]
pub struct ClusterConfig {
    pub etcd: Vec<String>,
    pub node: Option<Name>,
    /// How other nodes reach this one's HTTP API.
    pub url: Option<String>,
    pub login: Option<(String, String)>,
    /// Signs etcd's certificate and the other nodes'.
    pub authority: Option<PathBuf>,
    /// Our certificate and key, for etcd.
    pub identity: Option<(PathBuf, PathBuf)>,
}

impl ClusterConfig {
    pub fn read(mut cluster: Fields, folder: &Path) -> Result<Self, Mistake> {
        let (username, password) =
            (cluster.take("username")?, cluster.secret("password", "password_file", folder)?);
        let (certificate, key) =
            (cluster.file("certificate", folder)?, cluster.file("key", folder)?);
        for (first, second, is_half) in [
            ("username", "password", username.is_some() != password.is_some()),
            ("certificate", "key", certificate.is_some() != key.is_some()),
        ] {
            if is_half {
                return Err(cluster.mistake(first, format!("`{first}` and `{second}` go together")));
            }
        }
        let url: Option<String> = cluster.take("url")?;
        let is_usable = |url: &str| {
            let uri = url.parse::<axum::http::Uri>();
            uri.is_ok_and(|it| {
                matches!(it.scheme_str(), Some("http" | "https")) && it.host().is_some()
            })
        };
        if url.as_deref().is_some_and(|url| !is_usable(url)) {
            return Err(cluster.mistake("url", "write it like \"http://10.0.0.1:8468\""));
        }
        let config = Self {
            etcd: cluster.take("etcd")?.unwrap_or_default(),
            node: cluster.take("node")?,
            url,
            login: username.zip(password),
            authority: cluster.file("authority", folder)?,
            identity: certificate.zip(key),
        };
        cluster.end().map(|()| config)
    }

    pub fn check(&self) -> Result<(), String> {
        match (&self.node, self.etcd.is_empty()) {
            (None, true) => Ok(()),
            _ if !cfg!(feature = "cluster") => {
                Err("this build has no cluster support; build it with `--features cluster`"
                    .to_owned())
            }
            (Some(_), false) => Ok(()),
            _ => Err("a cluster needs both --etcd and --node, or `etcd` and `node` in [cluster]"
                .to_owned()),
        }
    }
}

/// The register, with the node that serves each cell.
#[derive(Debug, Clone, Default)]
pub struct SharedRegister {
    pub register: Register,
    pub nodes: HashMap<Name, Name>,
    /// As it was written, if it has any group.
    pub source: Option<Value>,
}

impl SharedRegister {
    pub fn take_from(fields: &mut Fields) -> Result<Self, Mistake> {
        let list = |field| fields.peek(field).cloned().unwrap_or(json!([]));
        let source = json!({ "version": VERSION, "group": list("group"), "subscription": list("subscription"), "node": list("node") });
        let (source, mut nodes) = (fields.has("group").then_some(source), HashMap::new());
        for mut node in fields.tables("node")? {
            let name = node.require("name")?;
            for cell in node.require::<Vec<Name>>("cells")? {
                if let Some(other) = nodes.insert(cell, name) {
                    return Err(node.mistake(
                        "cells",
                        format!("the cell {cell} is served by {other} already"),
                    ));
                }
            }
            node.end()?;
        }
        Ok(Self { register: fields.register()?, nodes, source })
    }
}
