//! The scales and ticks of a chart's axes.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

use crate::bench::units;

#[derive(Clone)]
pub struct Axis {
    pub label: &'static str,
    scale: fn(f64) -> f64,
    range: Range<f64>,
    ticks: Vec<f64>,
    tick_label: fn(f64) -> String,
}

impl Axis {
    pub fn from_zero(label: &'static str, values: Vec<f64>) -> Self {
        let top = bounds(&values).end;
        let step = round_numbers().find(|step| step * 6.0 >= top).unwrap_or(top);
        let steps = (top / step).floor() + 1.0;
        let ticks = (0..=steps as u32).map(|tick| f64::from(tick) * step).collect();
        Self { label, scale: |value| value, range: 0.0..steps * step, ticks, tick_label: plain_number }
    }

    pub fn logarithmic(label: &'static str, values: Vec<f64>) -> Self {
        let Range { start, end } = bounds(&values);
        let start = round_numbers().take_while(|&number| number < start).last().unwrap_or(start);
        let end = round_numbers().find(|&number| number > end).unwrap_or(end);
        let every = if end / start > 5000.0 { 3 } else { 1 };
        let ticks = round_numbers().step_by(every).filter(|tick| (start..=end).contains(tick)).collect();
        Self { label, scale: f64::ln, range: start..end, ticks, tick_label: plain_number }
    }

    /// A logarithmic axis with a tick at each value, except where ticks would crowd each other.
    pub fn at_values(label: &'static str, mut values: Vec<f64>) -> Self {
        let Range { start, end } = bounds(&values);
        let room = (end / start).powf(1.0 / 16.0);
        values.sort_by(f64::total_cmp);
        values.dedup_by(|next, kept| *next <= *kept * room);
        Self { label, scale: f64::ln, range: start / 1.1..end * 1.1, ticks: values, tick_label: plain_number }
    }

    /// A value `n` means that one request in `n` is slower, so each added nine (90%, 99%, ...) has the same width.
    pub fn percentiles(values: Vec<f64>) -> Self {
        let end = bounds(&values).end.max(10.0);
        let tens = (0..).map(|power| 10f64.powi(power)).take_while(|&tick| tick <= end * 1.001);
        let tick_label = |one_in: f64| {
            let decimals = (one_in.log10().round() as usize).saturating_sub(2);
            format!("{:.decimals$}", 100.0 - 100.0 / one_in)
        };
        Self { label: "percentile", scale: f64::ln, range: 1.0..end, ticks: tens.chain([2.0]).collect(), tick_label }
    }
}

/// Returns the least and the greatest of the positive values.
fn bounds(values: &[f64]) -> Range<f64> {
    let positive = || values.iter().copied().filter(|&value| value > 0.0);
    positive().reduce(f64::min).unwrap_or(1.0)..positive().reduce(f64::max).unwrap_or(1.0)
}

/// 0.001, 0.002, 0.005, 0.01 and so on.
fn round_numbers() -> impl Iterator<Item = f64> {
    (-3..15).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powi(power)))
}

fn plain_number(value: f64) -> String {
    let value = (value * 1000.0).round() / 1000.0;
    if value >= 1000.0 { units::count(value as u64) } else { value.to_string() }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let [start, end, value] = [self.range.start, self.range.end, value.max(self.range.start)].map(self.scale);
        first + (f64::from(last - first) * (value - start) / (end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        (self.tick_label)(*value)
    }
}
