//! The durations of one command's calls, from which `INFO` takes their sum and their percentiles.

const BUCKETS: usize = 96;

/// Each bucket's upper bound in microseconds, a fifth above the one before. The last bucket takes all longer calls.
static BOUNDS: [u64; BUCKETS] = {
    let mut bounds = [1; BUCKETS];
    let mut bucket = 1;
    while bucket < BUCKETS {
        let below = bounds[bucket - 1];
        bounds[bucket] = below + if below < 5 { 1 } else { below / 5 };
        bucket += 1;
    }
    bounds
};

#[derive(Clone)]
pub struct Histogram {
    buckets: [u64; BUCKETS],
    pub calls: u64,
    pub microseconds: u64,
    longest: u64,
}

impl Default for Histogram {
    fn default() -> Histogram {
        Histogram { buckets: [0; BUCKETS], calls: 0, microseconds: 0, longest: 0 }
    }
}

impl Histogram {
    /// Counts one measured duration as `weight` calls.
    pub(super) fn add(&mut self, microseconds: u64, weight: u64) {
        self.buckets[BOUNDS[..BUCKETS - 1].partition_point(|&bound| bound < microseconds)] += weight;
        self.calls += weight;
        self.microseconds += weight * microseconds;
        self.longest = self.longest.max(microseconds);
    }

    pub(super) fn merge(&mut self, other: &Histogram) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(own, more)| *own += more);
        self.calls += other.calls;
        self.microseconds += other.microseconds;
        self.longest = self.longest.max(other.longest);
    }

    /// For each power of two at which the number rises, how many of `calls` ended within that many microseconds. The
    /// samples are scaled to `calls`, the exact count.
    pub fn cumulative(&self, calls: u64) -> Vec<[u64; 2]> {
        let (mut steps, mut seen) = (Vec::<[u64; 2]>::new(), 0);
        for (bucket, &count) in self.buckets.iter().enumerate().filter(|&(_, &count)| count > 0) {
            let bound = if bucket == BUCKETS - 1 { self.longest } else { BOUNDS[bucket].min(self.longest) };
            seen += u128::from(count);
            steps.pop_if(|last| last[0] == bound.next_power_of_two());
            steps.push([bound.next_power_of_two(), (seen * u128::from(calls) / u128::from(self.calls)) as u64]);
        }
        steps
    }

    /// The duration in microseconds within which `thousandths` of the calls ended. As in Redis, it is at least one.
    pub fn percentile(&self, thousandths: u64) -> u64 {
        let (rank, mut seen) = ((u128::from(self.calls) * u128::from(thousandths)).div_ceil(1000) as u64, 0);
        let bucket = self.buckets[..BUCKETS - 1].iter().position(|calls| {
            seen += calls;
            seen >= rank
        });
        bucket.map_or(self.longest, |bucket| BOUNDS[bucket].min(self.longest)).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_at_most_a_fifth_too_high() {
        for microseconds in (0..63).map(|power| 1.3f64.powi(power) as u64) {
            let mut histogram = Histogram::default();
            for (duration, weight) in [(0, 500), (microseconds, 498), (u64::from(u32::MAX), 2)] {
                histogram.add(duration, weight);
            }
            assert_eq!([histogram.percentile(500), histogram.percentile(999)], [1, u32::MAX.into()]);
            assert!((microseconds..=microseconds + microseconds / 5).contains(&histogram.percentile(990)));
        }
    }
}
