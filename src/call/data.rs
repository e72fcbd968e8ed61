//! Application data and its confirmation (TS 43.068, 4.2.8).

use super::{Host, Session};
use crate::{Data, EventKind, Name, Recipient, Recipients, Refusal, Role};

/// How many of the latest messages can still be confirmed.
const REMEMBERED: u64 = 256;

pub struct SentData {
    pub count: u64,
    recipients: [Recipients; REMEMBERED as usize],
}

impl Default for SentData {
    fn default() -> Self {
        Self { count: 0, recipients: [Recipients::default(); REMEMBERED as usize] }
    }
}

impl<L> Session<L> {
    /// `data` is missing if it is too long.
    pub(super) fn send_data(
        &mut self,
        who: Option<Name>,
        data: Option<Data>,
        to: Recipients,
        time_critical: bool,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let sender = who.map(|who| self.slot(&who)).transpose()?;
        let sender = sender.map(|slot| &self.roster[slot].participant);
        if sender.is_some_and(|sender| !sender.may_send_data) {
            return Err(Refusal::NotAuthorized);
        }
        let data = data.ok_or(Refusal::TooLong)?;
        let msisdn = sender.and_then(|sender| sender.msisdn);
        let cell = sender.and_then(|it| if it.role == Role::Cell { who } else { it.cell });
        self.sent_data.count += 1;
        let data_id = self.sent_data.count;
        self.sent_data.recipients[(data_id % REMEMBERED) as usize] = to;
        self.emit(host, who, EventKind::Data { data_id, data, to, time_critical, msisdn, cell });
        Ok(())
    }

    pub(super) fn confirm_data(
        &self,
        who: Option<Name>,
        data_id: u64,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let recipient =
            match who.map(|who| self.slot(&who)).transpose()?.map(|slot| self.role(slot)) {
                None => Recipient::Application,
                Some(Role::Dispatcher) => Recipient::Dispatchers,
                Some(_) => Recipient::Subscribers,
            };
        let sent = &self.sent_data;
        if data_id == 0 || data_id > sent.count || sent.count - data_id >= REMEMBERED {
            return Err(Refusal::UnknownData);
        }
        if !sent.recipients[(data_id % REMEMBERED) as usize].contains(recipient) {
            return Err(Refusal::NotAuthorized);
        }
        self.emit(host, who, EventKind::DataConfirmed { data_id });
        Ok(())
    }
}
