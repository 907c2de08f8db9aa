//! A number of bytes, and the units that it is written in.

use std::fmt;

use super::value::Value;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Size(pub usize);

/// The letters of the units, in order of their powers.
const PREFIXES: [&str; 5] = ["", "k", "m", "g", "t"];

/// As in Redis, `kb` is 1024 and `k` is 1000. `kib` and Kubernetes's `ki` are 1024 too.
fn bytes_in(unit: &str) -> Option<u128> {
    (0..).zip(PREFIXES).find_map(|(power, prefix)| match unit.strip_prefix(prefix)? {
        "" => Some(1000u128.pow(power)),
        "b" => Some(1024u128.pow(power)),
        "i" | "ib" if power > 0 => Some(1024u128.pow(power)),
        _ => None,
    })
}

fn parse(text: &str) -> Option<usize> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (number, unit) = (number.trim_end(), bytes_in(&unit.to_ascii_lowercase())?);
    // Allow a fraction only with a unit: a byte count has none, and `1.000` may mean a thousand.
    let (whole, fraction) = number.split_once('.').filter(|_| unit > 1).unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok().filter(|_| !fraction.starts_with('+'))?;
    let scale = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit)? / scale).try_into().ok()
}

impl Value for Size {
    const PLACEHOLDER: &'static str = "SIZE";

    fn parse(text: &str) -> Result<Size, String> {
        // Redis reads an empty size as 0.
        let bytes = if text.is_empty() { Some(0) } else { parse(text) };
        bytes.map(Size).ok_or_else(|| "is not a size. Write it like 2gb".into())
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// Formats a size for people to read, such as `16mb` or `1.5gb`.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(PREFIXES.len() - 1);
        let tenths = (self.0 as f64 / 1024f64.powi(power as i32) * 10.0).round();
        write!(f, "{}{}b", tenths / 10.0, PREFIXES[power])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_may_have_a_fraction_and_any_usual_unit() {
        let quarter = 1 << 28;
        for text in ["268435456", "+268435456b", "256mb", "256MiB", "256Mi", "256 MB", "0.25gb", ".25GiB", "262144.kb"]
        {
            assert_eq!(Size::parse(text), Ok(Size(quarter)), "{text}");
        }
        for (text, bytes) in [("1.5k", 1500), ("0.1kb", 102), ("2T", 2_000_000_000_000), ("", 0)] {
            assert_eq!(Size::parse(text), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn what_is_no_size_for_certain_is_refused() {
        let long = format!("0.{}1gb", "0".repeat(50));
        for text in
            ["1.000", "1.5b", "1,5gb", "1.2.3mb", "-1mb", ".+1mb", "mb", ".gb", "1e3", "1ib", "99999999tb", &long]
        {
            assert!(Size::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_is_shown_in_its_largest_unit() {
        let shown = [0, 1023, 1024, 3 << 29, 1 << 50].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0b", "1023b", "1kb", "1.5gb", "1024tb"]);
    }
}
