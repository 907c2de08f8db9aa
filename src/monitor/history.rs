//! The last two minutes of samples, from which the status page draws its charts.

use std::collections::VecDeque;
use std::fmt::Display;
use std::time::Duration;

use crate::time::Instant;

pub const INTERVAL: Duration = Duration::from_secs(1);
const SPAN: Duration = Duration::from_secs(120);
const MAX_SAMPLES: usize = (SPAN.as_secs() / INTERVAL.as_secs()) as usize + 1;

/// A series' group and its name in that group. Both are fixed strings that need no JSON escaping.
pub type SeriesName = (&'static str, &'static str);

/// The values at one moment. A value that is not known is left out.
pub type Sample = Vec<(SeriesName, u64)>;

/// Marks a value that a sample left out, in half the memory of an `Option`.
const UNKNOWN: u64 = u64::MAX;

#[derive(Default)]
pub struct History {
    times: VecDeque<Instant>,
    /// Each series has one value for each entry of `times`.
    series: Vec<(SeriesName, VecDeque<u64>)>,
}

impl History {
    pub fn add(&mut self, now: Instant, sample: &Sample) {
        while self.times.len() >= MAX_SAMPLES || self.times.front().is_some_and(|&time| now.since(time) > SPAN) {
            self.times.pop_front();
            self.series.iter_mut().for_each(|(_, values)| _ = values.pop_front());
        }
        for &(name, _) in sample {
            if self.series.iter().all(|(known, _)| *known != name) {
                let mut values = VecDeque::with_capacity(MAX_SAMPLES);
                values.resize(self.times.len(), UNKNOWN);
                self.series.push((name, values));
            }
        }
        self.times.push_back(now);
        for (name, values) in &mut self.series {
            values.push_back(sample.iter().find(|(given, _)| given == name).map_or(UNKNOWN, |&(_, value)| value));
        }
    }

    /// A JSON object with each sample's age, oldest first, and for each series an array of values in the same order.
    pub fn json(&self, now: Instant) -> String {
        let ages = array(self.times.iter().map(|&time| Some(now.since(time).as_millis())));
        let series = self.series.iter().map(|((group, name), values)| {
            let values = array(values.iter().map(|&value| (value != UNKNOWN).then_some(value)));
            Some(format!(r#"{{"group":"{group}","name":"{name}","values":{values}}}"#))
        });
        format!(r#"{{"span_ms":{},"ages_ms":{ages},"series":{}}}"#, SPAN.as_millis(), array(series))
    }
}

fn array(items: impl Iterator<Item = Option<impl Display>>) -> String {
    let items: Vec<_> = items.map(|item| item.map_or_else(|| "null".to_owned(), |item| item.to_string())).collect();
    format!("[{}]", items.join(","))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn second(number: u64) -> Instant {
        Instant(number * 1_000_000)
    }

    fn parsed(history: &History, now: Instant) -> Value {
        serde_json::from_str(&history.json(now)).unwrap()
    }

    #[test]
    fn a_value_that_a_sample_lacks_is_null() {
        let mut history = History::default();
        history.add(second(1), &vec![(("memory", "data"), 5)]);
        history.add(second(2), &vec![(("memory", "new"), 7)]);
        let series = json!([
            {"group": "memory", "name": "data", "values": [5, null]},
            {"group": "memory", "name": "new", "values": [null, 7]},
        ]);
        assert_eq!(parsed(&history, second(3)), json!({"span_ms": 120_000, "ages_ms": [2000, 1000], "series": series}));
    }

    #[test]
    fn only_the_last_two_minutes_are_kept() {
        let mut history = History::default();
        (0..=500).for_each(|time| history.add(second(time), &vec![(("keys", "all"), time)]));
        assert_eq!(parsed(&history, second(500))["series"][0]["values"], json!(Vec::from_iter(380..=500)));
        history.add(second(620), &vec![(("keys", "all"), 1)]);
        assert_eq!(parsed(&history, second(620))["series"][0]["values"], json!([500, 1]));
        (0..500).for_each(|_| history.add(second(620), &Sample::new()));
        assert_eq!(history.times.len(), MAX_SAMPLES);
    }
}
