//! The Group Call Register (TS 43.068, 8.1) and the subscriptions that go with it.

mod admission;
mod directory;
mod entry;
mod setup;

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

pub(crate) use admission::Admission;
pub(crate) use directory::{Decision, Directory, Plan, Resumption, unreserved};
pub(crate) use entry::{is_address, names};
use entry::{is_listed, name_in, written_name};
use serde::{Deserialize, Deserializer, Serialize};
pub use setup::Setup;

use crate::{
    CallPriority, CallSettings, Codec, Imsi, Info, Invalid, Msisdn, Name, Opaque, Priority,
    mixer::DISPATCHERS, vocabulary::duration,
};

const REFERENCE_DIGITS: usize = 8;
const MAX_LISTED_DISPATCHERS: usize = 256;

/// The groups that can be called, and who may call them.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Register {
    groups: Vec<Group>,
    /// By the subscriber's name.
    subscriptions: HashMap<Name, Vec<Subscription>>,
}

impl Register {
    /// Adds a group. Where areas of one group ID overlap, a cell belongs to the first added.
    pub fn add_group(&mut self, group: Group) -> Result<(), Invalid> {
        group.check()?;
        let reference = group.reference();
        if self.group(&reference).is_some() {
            return Err(Invalid::in_field(
                "id",
                format!("another group has the reference {reference}"),
            ));
        }
        self.groups.push(group);
        Ok(())
    }

    pub(crate) fn group(&self, reference: &Name) -> Option<&Group> {
        self.groups.iter().find(|group| group.reference() == *reference)
    }

    /// Adds a subscription to groups that have been added. Once there is one, every subscriber
    /// in a call that was set up through the register needs one, and so does anyone for an entitlement.
    pub fn add_subscription(&mut self, subscription: Subscription) -> Result<(), Invalid> {
        let is_known = |id: &&Name| self.groups.iter().any(|group| group.id == **id);
        if let Some(id) = subscription.groups.iter().find(|id| !is_known(id)) {
            return Err(Invalid::in_field("groups", format!("there is no group with the id {id}")));
        }
        self.subscriptions.entry(subscription.name).or_default().push(subscription);
        Ok(())
    }

    /// Whether any group's lists have this dispatcher.
    pub(crate) fn groups(&self) -> &[Group] {
        &self.groups
    }

    pub(crate) fn knows_dispatcher(&self, name: &Name) -> bool {
        self.groups.iter().any(|group| group.names(name))
    }

    /// What is accepted, and cannot be what was meant.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        self.groups.iter().filter_map(|group| {
            let (count, reference) =
                (group.called().collect::<HashSet<_>>().len(), group.reference());
            (count > DISPATCHERS).then(|| {
                format!(
                    "the group {reference} has {count} dispatchers in `establish`, and a call has \
                     {DISPATCHERS} seats; the later ones are called only when a seat is free"
                )
            })
        })
    }
}

/// A group ID in one area, with the attributes of its calls (TS 43.068, 8.1.2).
#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Group {
    /// The group ID: 1 to 8 digits.
    pub id: Name,
    /// The group call area ID. With the group ID it has 8 digits at most.
    #[serde(default, deserialize_with = "area", skip_serializing_if = "Option::is_none")]
    pub area: Option<Name>,
    /// The cells of the area.
    pub cells: Vec<Name>,
    /// The dispatchers called at set-up: names, or SIP addresses whose user part is the name.
    #[serde(default)]
    pub establish: Vec<String>,
    /// The dispatchers who may start the call.
    #[serde(default)]
    pub initiate: Vec<String>,
    /// The dispatchers who may end it.
    #[serde(default)]
    pub terminate: Vec<String>,
    /// Roaming subscribers may use this group.
    #[serde(default)]
    pub supra_plmn: bool,
    /// Replaces [`CallSettings::codecs`] for the radio side, which is everyone but the dispatchers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub codecs: Option<Vec<Codec>>,
    /// Replaces [`CallSettings::no_activity`].
    #[serde(
        default,
        deserialize_with = "switchable",
        serialize_with = "switched",
        skip_serializing_if = "Option::is_none"
    )]
    #[cfg_attr(feature = "cli", schemars(with = "Option<duration::Switchable>"))]
    pub no_activity: Option<Option<Duration>>,
    /// Replaces [`CallSettings::no_voice`].
    #[serde(
        default,
        deserialize_with = "switchable",
        serialize_with = "switched",
        skip_serializing_if = "Option::is_none"
    )]
    #[cfg_attr(feature = "cli", schemars(with = "Option<duration::Switchable>"))]
    pub no_voice: Option<Option<Duration>>,
    /// Replaces [`CallSettings::call_priority`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call_priority: Option<CallPriority>,
    /// Replaces [`CallSettings::dedicated_talker`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dedicated_talker: Option<bool>,
    /// Replaces [`CallSettings::acknowledge`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledge: Option<bool>,
    /// Replaces [`CallSettings::acknowledge_to`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub acknowledge_to: Option<Name>,
    /// Replaces [`CallSettings::cells_on_demand`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cells_on_demand: Option<bool>,
    /// Replaces [`CallSettings::cipher_algorithm`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cipher_algorithm: Option<Opaque>,
    /// Replaces [`CallSettings::group_key_number`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group_key_number: Option<Opaque>,
}

/// A group as the register has it now (TS 43.068, 12.3).
#[derive(Debug, Clone, PartialEq, Serialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct GroupState {
    /// The group call reference, which is the id of its call.
    pub reference: Name,
    /// Whether that call is on-going.
    pub ongoing: bool,
    /// Its entry.
    #[serde(flatten)]
    pub group: Group,
}

fn switched<S: serde::Serializer>(
    time: &Option<Option<Duration>>,
    to: S,
) -> Result<S::Ok, S::Error> {
    duration::or_off::serialize(&time.flatten(), to)
}

fn area<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Name>, D::Error> {
    // Talker information is the one text that may be empty, as the area of an 8-digit ID is.
    Info::deserialize(from).map(|digits| Name::new(&digits).ok())
}

fn switchable<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<Duration>>, D::Error> {
    duration::or_off::deserialize(from).map(Some)
}

impl Group {
    /// A group with no dispatchers and the engine's own call settings.
    pub fn new(id: Name, area: Option<Name>, cells: Vec<Name>) -> Self {
        Self {
            id,
            area,
            cells,
            establish: Vec::new(),
            initiate: Vec::new(),
            terminate: Vec::new(),
            supra_plmn: false,
            codecs: None,
            no_activity: None,
            call_priority: None,
            dedicated_talker: None,
            acknowledge: None,
            no_voice: None,
            acknowledge_to: None,
            cells_on_demand: None,
            cipher_algorithm: None,
            group_key_number: None,
        }
    }

    /// The group call reference, which is the id of the group's call. The group has been checked.
    pub(crate) fn reference(&self) -> Name {
        let digits = format!("{}{}", self.area.as_deref().unwrap_or_default(), self.id);
        Name::new(&digits).expect("a checked reference is 1 to 8 digits")
    }

    pub(crate) fn called(&self) -> impl Iterator<Item = Name> {
        self.establish.iter().filter_map(|entry| name_in(entry))
    }

    pub(crate) fn names(&self, dispatcher: &Name) -> bool {
        self.lists().iter().any(|(_, list)| is_listed(list, dispatcher))
    }

    fn settings(&self, defaults: &CallSettings) -> CallSettings {
        CallSettings {
            cells: self.cells.clone(),
            codecs: self.codecs.clone().unwrap_or_else(|| defaults.codecs.clone()),
            no_activity: self.no_activity.unwrap_or(defaults.no_activity),
            call_priority: self.call_priority.unwrap_or(defaults.call_priority),
            dedicated_talker: self.dedicated_talker.unwrap_or(defaults.dedicated_talker),
            acknowledge: self.acknowledge.unwrap_or(defaults.acknowledge),
            no_voice: self.no_voice.unwrap_or(defaults.no_voice),
            dispatcher_codecs: Some(defaults.codecs.clone()),
            acknowledge_to: self.acknowledge_to.or(defaults.acknowledge_to),
            cells_on_demand: self.cells_on_demand.unwrap_or(defaults.cells_on_demand),
            cipher_algorithm: self.cipher_algorithm.or(defaults.cipher_algorithm),
            group_key_number: self.group_key_number.or(defaults.group_key_number),
            ..defaults.clone()
        }
    }

    fn check(&self) -> Result<(), Invalid> {
        let mut length = 0;
        for (field, digits) in
            [("id", self.id.as_str()), ("area", self.area.as_deref().unwrap_or_default())]
        {
            length += digits.len();
            if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(Invalid::in_field(field, format!("{digits:?} is not made of digits")));
            }
            if length > REFERENCE_DIGITS {
                let problem =
                    "the area and the id have 8 digits at most together; an 8-digit id has no area";
                return Err(Invalid::in_field(field, problem));
            }
        }
        let mut seen = HashSet::new();
        if let Some(cell) = self.cells.iter().find(|cell| !seen.insert(*cell)) {
            return Err(Invalid::in_field("cells", format!("the cell {cell} is listed twice")));
        }
        if self.cells.is_empty() {
            return Err(Invalid::in_field("cells", "a group call area has at least one cell"));
        }
        for (field, list) in self.lists() {
            if list.len() > MAX_LISTED_DISPATCHERS {
                let problem = format!("a list holds {MAX_LISTED_DISPATCHERS} dispatchers at most");
                return Err(Invalid::in_field(field, problem));
            }
            for entry in list {
                Name::new(written_name(entry))
                    .map_err(|why| Invalid::in_field(field, why.problem()))?;
            }
        }
        self.settings(&CallSettings::default()).check()
    }

    fn lists(&self) -> [(&'static str, &[String]); 3] {
        [
            ("establish", &self.establish),
            ("initiate", &self.initiate),
            ("terminate", &self.terminate),
        ]
    }
}

/// What someone may do in some groups. It overrides what they claim when they join, in any role.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Subscription {
    /// The subscriber.
    pub name: Name,
    /// The group IDs subscribed to.
    pub groups: Vec<Name>,
    /// They are a visitor, and so may use supra-PLMN groups only.
    #[serde(default)]
    pub roaming: bool,
    /// The highest talker priority that they may ask for.
    #[serde(default)]
    pub priority: Priority,
    /// May end emergency mode.
    #[serde(default)]
    pub may_reset_emergency: bool,
    /// May send application data.
    #[serde(default)]
    pub may_send_data: bool,
    /// Shown to all while they talk.
    #[serde(default)]
    pub info: Option<Info>,
    /// Named in the event records when they talk.
    #[serde(default)]
    pub imsi: Option<Imsi>,
    /// Their number, which goes with the data that they send.
    #[serde(default)]
    pub msisdn: Option<Msisdn>,
    /// A set-up that asks for a higher level gets this one, or the group's if that is higher.
    #[serde(default)]
    pub max_call_priority: Option<CallPriority>,
}

impl Subscription {
    /// A home subscriber of normal priority with no entitlements.
    pub fn new(name: Name, groups: Vec<Name>) -> Self {
        Self {
            name,
            groups,
            roaming: false,
            priority: Priority::Normal,
            may_reset_emergency: false,
            may_send_data: false,
            info: None,
            imsi: None,
            msisdn: None,
            max_call_priority: None,
        }
    }
}
