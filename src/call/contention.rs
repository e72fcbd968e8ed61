//! The order in which one frame's commands take effect: as they came, but for rivals for the uplink.

use std::cmp::Reverse;

use super::{Host, Order, Session, timers::Timer};
use crate::{Command, Priority, Role};

/// TS 43.068, 4.2.2.1 and TS 42.068, 4 r. Other data keeps its turn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Talk(Priority),
    TimeCriticalData,
    Emergency,
    Reset,
}

impl<L> Order<L> {
    /// Whether it must wait for its frame, in which it meets its rivals. Data never waits.
    pub fn contends(&self) -> bool {
        self.rank().is_some_and(|rank| rank != Rank::TimeCriticalData)
    }

    fn rank(&self) -> Option<Rank> {
        match self.command()? {
            Command::EmergencyReset { .. } => Some(Rank::Reset),
            Command::UplinkRequest { priority: Priority::Emergency, .. } => Some(Rank::Emergency),
            Command::UplinkRequest { priority, .. } => Some(Rank::Talk(*priority)),
            Command::SendData { time_critical: true, .. } => Some(Rank::TimeCriticalData),
            _ => None,
        }
    }
}

impl<L> Session<L> {
    pub(super) fn carry_out(&mut self, orders: &mut [Order<L>], host: &mut dyn Host<L>) {
        for index in 0..orders.len() {
            if orders[index].done {
                continue;
            }
            if orders[index].rank().is_none() {
                self.execute(&mut orders[index], host);
                continue;
            }
            // A talker whose time ran out before this frame is no longer in the way.
            if orders[index].contends() {
                self.expire_if_due(Timer::MaxTalk, host);
            }
            let orders = &mut orders[index..];
            self.mark_contenders(orders);
            while let Some(best) = orders
                .iter_mut()
                .filter(|order| order.contending)
                .min_by_key(|order| Reverse(order.rank()))
            {
                best.contending = false;
                self.execute(best, host);
            }
        }
    }

    /// Marks the requests that compete with the first. That ends where one depends on a command
    /// between them: its sender's own, or one that may change who holds the uplink.
    fn mark_contenders(&self, orders: &mut [Order<L>]) {
        for index in 0..orders.len() {
            let (before, [order, ..]) = orders.split_at_mut(index) else { return };
            let who = order.command().and_then(Command::who);
            let mut earlier = before
                .iter()
                .filter(|other| !other.done && other.command().and_then(Command::who) == who);
            if order.rank().is_some() {
                if !earlier.all(|other| other.contending) {
                    return;
                }
                order.contending = !order.done;
            } else if self.may_move_uplink(order, earlier.any(|other| other.contending)) {
                return;
            }
        }
    }

    fn may_move_uplink(&self, order: &Order<L>, is_from_contender: bool) -> bool {
        let Some(command) = order.command() else { return order.may_end_or_change_call() };
        let slot = command.who().and_then(|who| self.roster.find(&who));
        let may_hold = is_from_contender || slot.is_some_and(|slot| self.is_talker(slot));
        match command {
            Command::Join(new) => {
                new.role == Role::Cell
                    || slot.is_some()
                    || self.settings.originator == Some(new.name)
            }
            // One who is not in the call yet may be a cell that joins in this frame.
            Command::Leave { .. } => may_hold || slot.is_none_or(|it| self.role(it) == Role::Cell),
            Command::UplinkRelease { .. } | Command::Move { .. } | Command::Change { .. } => {
                may_hold
            }
            Command::UplinkRevoke { .. }
            | Command::EarlyGrant { .. }
            | Command::Release { .. }
            | Command::Dtmf { .. } => true,
            _ => false,
        }
    }
}
