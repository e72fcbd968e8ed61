//! Corrects timestamps that waver, stand still or run at the wrong rate.
//!
//! Between two packets in a row, a step that is not the first one's length is a pause or a fault.
//! The times of arrival say which. While faults prevail, packets are placed by their numbers.

/// How many steps it takes at most for the verdict on a sender to turn.
const MEMORY: i8 = 8;
/// A step that is off by less than one part in this many is still right across a loss.
const NEARLY_EXACT: i64 = 16;

/// A packet against the latest one before it. Times are in samples, from that one's start.
#[derive(Clone, Copy)]
pub struct Step {
    /// How many packets of audio further it is.
    pub packets: i64,
    pub claimed: i64,
    pub by_arrival: i64,
    pub latest_length: i64,
    pub length: i64,
    pub jitter: i64,
    /// The least lateness that is a pause even to a sender whose timestamps say nothing.
    pub shortest_pause: i64,
    /// The length of a frame, if a packet can repeat frames of the one before.
    pub repeatable: Option<i64>,
}

#[derive(Default)]
pub struct Stamps {
    /// Above zero, the timestamps are not believed.
    doubt: i8,
}

impl Stamps {
    pub fn are_believed(&self) -> bool {
        self.doubt <= 0
    }

    /// Where the packet starts.
    pub fn correct(&mut self, step: Step) -> i64 {
        let claimed = step.steadied();
        if step.packets == 1 {
            self.judge(step, claimed);
        }
        let by_number = step.packets * step.latest_length;
        let lateness = step.by_arrival - by_number;
        if self.are_believed() {
            // One leap of the timestamps, in a stream that goes on evenly.
            let is_on_time = lateness.abs() < step.latest_length / 2;
            let is_leap = 2 * (lateness.abs() + 2 * step.jitter) < (claimed - by_number).abs();
            if step.packets == 1 && is_on_time && is_leap { by_number } else { claimed }
        } else if step.packets > 0 && lateness > step.shortest_pause + 4 * step.jitter {
            step.by_arrival
        } else {
            by_number
        }
    }

    fn judge(&mut self, step: Step, claimed: i64) {
        let end = step.latest_length;
        let may_repeat = step.repeatable.is_some() && claimed >= 0 && claimed + step.length > end;
        self.doubt = if (step.claimed - end).abs() <= end / NEARLY_EXACT {
            (self.doubt - 1).max(-1)
        } else if claimed == end {
            self.doubt + 1
        } else if claimed < end && !may_repeat {
            self.doubt.max(-1) + 2
        } else if (step.by_arrival - end).abs() < (step.by_arrival - claimed).abs() {
            self.doubt + 1
        } else {
            self.doubt - 1
        }
        .clamp(-MEMORY, MEMORY);
    }
}

impl Step {
    /// The claim without its wavering, which a decoder would take for gaps.
    fn steadied(self) -> i64 {
        let grid = self.repeatable.unwrap_or(self.latest_length);
        let nearest = (self.claimed + grid / 2).div_euclid(grid) * grid;
        let follows_on = self.packets == 1 && nearest == self.latest_length;
        // Packets of changing lengths lie on no grid.
        let is_on_grid = self.repeatable.is_some() || self.length == self.latest_length;
        if follows_on || is_on_grid { nearest } else { self.claimed }
    }
}
