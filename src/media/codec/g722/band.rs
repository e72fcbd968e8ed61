//! One sub-band of G.722: its quantiser, step size and predictor, in the integers of clause 6.2.

/// The low band's decision levels, and the values that its codes stand for.
const LOW_LEVELS: [i32; 29] = [
    35, 72, 110, 150, 190, 233, 276, 323, 370, 422, 473, 530, 587, 650, 714, 786, 858, 940, 1023,
    1121, 1219, 1339, 1458, 1612, 1765, 1980, 2195, 2557, 2919,
];
const LOW_VALUES: [i32; 30] = [
    17, 54, 91, 130, 170, 211, 254, 300, 347, 396, 447, 501, 558, 618, 682, 750, 822, 899, 982,
    1072, 1170, 1279, 1399, 1535, 1689, 1873, 2088, 2376, 2738, 3101,
];
/// For a code's first four bits, which alone steer the state: its value, and the change of step.
const COARSE_VALUES: [i32; 8] = [0, 150, 323, 530, 786, 1121, 1612, 2557];
const COARSE_STEPS: [i32; 8] = [-60, -30, 58, 172, 334, 538, 1198, 3042];
/// The same for the high band.
const HIGH_LEVEL: i32 = 564;
const HIGH_VALUES: [i32; 2] = [926, 202];
const HIGH_STEPS: [i32; 2] = [798, -214];
/// 2048 times the powers of two from 0 to 31/32.
const POWERS: [i32; 32] = [
    2048, 2093, 2139, 2186, 2233, 2282, 2332, 2383, 2435, 2489, 2543, 2599, 2656, 2714, 2774, 2834,
    2896, 2960, 3025, 3091, 3158, 3228, 3298, 3371, 3444, 3520, 3597, 3676, 3756, 3838, 3922, 4008,
];

pub fn saturated(value: i32) -> i32 {
    value.clamp(i16::MIN.into(), i16::MAX.into())
}

/// In the histories, the newest is first.
#[derive(Clone)]
pub struct Band {
    step: i32,
    log_step: i32,
    most_log_step: i32,
    /// The step is the power of two of its logarithm, less this many bits.
    step_shift: i32,
    estimate: i32,
    /// The zeros' share of the estimate.
    zero_estimate: i32,
    poles: [i32; 2],
    zeros: [i32; 6],
    reconstructed: i32,
    differences: [i32; 6],
    was_negative: [bool; 2],
}

impl Band {
    pub const LOW: Self = Self {
        step: 32,
        log_step: 0,
        most_log_step: 18_432,
        step_shift: 8,
        estimate: 0,
        zero_estimate: 0,
        poles: [0; 2],
        zeros: [0; 6],
        reconstructed: 0,
        differences: [0; 6],
        was_negative: [false; 2],
    };
    pub const HIGH: Self = Self { step: 8, most_log_step: 22_528, step_shift: 10, ..Self::LOW };

    /// Whether the estimate's error is negative, and how many of `levels` it reaches.
    fn quantise(&self, sample: i32, levels: &[i32]) -> (bool, u8) {
        let error = saturated(sample - self.estimate);
        let size = if error < 0 { !error } else { error };
        (error < 0, levels.partition_point(|level| (level * self.step) >> 12 <= size) as u8)
    }

    pub fn low_code_for(&self, sample: i32) -> u8 {
        match self.quantise(sample, &LOW_LEVELS) {
            (false, rank) => 61 - rank,
            (true, rank @ ..2) => 63 - rank,
            (true, rank) => 33 - rank,
        }
    }

    pub fn high_code_for(&self, sample: i32) -> u8 {
        let (is_negative, rank) = self.quantise(sample, &[HIGH_LEVEL]);
        if is_negative { 1 - rank } else { 3 - rank }
    }

    /// Gives the sample that six bits stand for.
    pub fn take_low(&mut self, code: u8) -> i32 {
        let code = usize::from(code);
        let value = match code {
            62.. => -LOW_VALUES[63 - code],
            32.. => LOW_VALUES[61 - code],
            4.. => -LOW_VALUES[33 - code],
            _ => -LOW_VALUES[0],
        };
        let sample = self.estimate + self.scaled(value);
        let (sign, rank) = match code >> 2 {
            coarse @ 8.. => (1, 15 - coarse),
            coarse => (-1, (8 - coarse) % 8),
        };
        self.adapt(self.scaled(sign * COARSE_VALUES[rank]), COARSE_STEPS[rank]);
        sample
    }

    /// The same for two bits.
    pub fn take_high(&mut self, code: u8) -> i32 {
        let (sign, rank) = (if code < 2 { -1 } else { 1 }, usize::from(code & 1));
        let difference = self.scaled(sign * HIGH_VALUES[rank]);
        let sample = self.estimate + difference;
        self.adapt(difference, HIGH_STEPS[rank]);
        sample
    }

    fn scaled(&self, value: i32) -> i32 {
        (self.step * value) >> 12
    }

    fn adapt(&mut self, difference: i32, step_change: i32) {
        self.log_step = (((self.log_step * 127) >> 7) + step_change).clamp(0, self.most_log_step);
        let power = POWERS[(self.log_step >> 6) as usize % POWERS.len()];
        self.step = (power << (self.log_step >> 11) >> self.step_shift) << 2;

        self.adapt_poles(self.zero_estimate + difference < 0);
        let pace = if difference == 0 { 0 } else { 128 };
        for (zero, earlier) in self.zeros.iter_mut().zip(self.differences) {
            let change = if (earlier < 0) == (difference < 0) { pace } else { -pace };
            *zero = saturated(change + ((*zero * 255) >> 8));
        }
        self.differences.copy_within(..5, 1);
        self.differences[0] = difference;

        let latest = [saturated(self.estimate + difference), self.reconstructed];
        self.reconstructed = latest[0];
        self.zero_estimate = weighted(&self.zeros, &self.differences);
        self.estimate = saturated(weighted(&self.poles, &latest) + self.zero_estimate);
    }

    /// Takes the sign of the signal without the poles' share.
    fn adapt_poles(&mut self, is_negative: bool) {
        let [agrees, agrees_earlier] =
            self.was_negative.map(|it| if it == is_negative { 1 } else { -1 });
        self.was_negative = [is_negative, self.was_negative[0]];
        let [first, second] = self.poles;
        let pull = saturated(-agrees * saturated(4 * first)) >> 7;
        let second = (pull + 128 * agrees_earlier + ((second * 127) >> 7)).clamp(-12_288, 12_288);
        let limit = 15_360 - second;
        self.poles = [(192 * agrees + ((first * 255) >> 8)).clamp(-limit, limit), second];
    }
}

fn weighted(weights: &[i32], samples: &[i32]) -> i32 {
    saturated(
        weights
            .iter()
            .zip(samples)
            .map(|(weight, sample)| (weight * saturated(2 * sample)) >> 15)
            .sum(),
    )
}
