//! What is known of a call outside its audio thread.

use std::{any::Any, sync::OnceLock};

use super::address::Address;
use crate::{CallSettings, Name, register::Admission};

pub struct CallInfo {
    pub id: Name,
    pub address: Address,
    first: Terms,
    /// A plain call can become a group's, once.
    adopted: OnceLock<Box<Terms>>,
    /// What the call's connections have in common.
    pub shared: OnceLock<Box<dyn Any + Send + Sync>>,
}

pub struct Terms {
    pub settings: CallSettings,
    pub admission: Admission,
}

impl CallInfo {
    pub fn new(id: Name, address: Address, first: Terms) -> Self {
        Self { id, address, first, adopted: OnceLock::new(), shared: OnceLock::new() }
    }

    pub fn terms(&self) -> &Terms {
        self.adopted.get().map_or(&self.first, Box::as_ref)
    }

    pub fn adopt(&self, terms: Terms) {
        self.adopted.get_or_init(|| Box::new(terms));
    }
}
