//! The 80-bit floating point of x86, in which Redis adds floats. Its 64 bits of precision make 0.1 + 0.2 print as 0.3.

use std::fmt;
use std::ops::Neg;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// Redis refuses text of this length or more. Every finite number prints shorter.
const MAX_TEXT: usize = 5 << 10;

const DECIMALS: usize = 17;

/// A number that is never NaN.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: LongDouble = LongDouble(X87DoubleExtended::ZERO);

    /// Accepts the text that C's `strtold` consumes entirely, except NaN and what would round to infinity or zero.
    pub fn parse(text: &[u8]) -> Option<LongDouble> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?.to_ascii_lowercase();
        let magnitude = match unsigned(&text) {
            "inf" | "infinity" => X87DoubleExtended::INFINITY,
            number => {
                let parsed = X87DoubleExtended::from_str_r(&normalised(number)?, Round::NearestTiesToEven).ok()?;
                let is_lost = parsed.status != Status::OK && !parsed.value.is_finite_non_zero();
                (!is_lost).then_some(parsed.value)?
            }
        };
        Some(LongDouble(if text.starts_with('-') { -magnitude } else { magnitude }))
    }

    pub fn largest() -> LongDouble {
        LongDouble(X87DoubleExtended::largest())
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Returns the sum, if it is finite.
    pub fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        Some(LongDouble((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }
}

impl Neg for LongDouble {
    type Output = LongDouble;

    fn neg(self) -> LongDouble {
        LongDouble(-self.0)
    }
}

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['+', '-']).unwrap_or(text)
}

/// Checks C's grammar, which is stricter than `rustc_apfloat`'s, and clamps the exponent to what that crate can hold.
fn normalised(number: &str) -> Option<String> {
    /// An exponent this large is out of range whatever digits come before it.
    const MAX_EXPONENT: u32 = 1_000_000;
    let (prefix, radix, marker) = if number.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let number = &number[prefix.len()..];
    let (significand, exponent) = number.split_once(marker).unwrap_or((number, "0"));
    let is_number = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    if !is_number(&significand.replacen('.', "", 1), radix) || !is_number(unsigned(exponent), 10) {
        return None;
    }
    let sign = if exponent.starts_with('-') { "-" } else { "" };
    let exponent = unsigned(exponent).parse().unwrap_or(u32::MAX).min(MAX_EXPONENT);
    Some(format!("{prefix}{significand}{marker}{sign}{exponent}"))
}

/// Prints a finite number as Redis stores it: C's `%.17Lf`, without trailing zeros or the sign of a zero.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const UNIT: u128 = 10u128.pow(DECIMALS as u32);
        /// The biased exponent at which the significand's lowest bit is worth one.
        const WHOLE: u32 = 16383 + 63;
        let bits = self.0.to_bits();
        let (significand, exponent) = (bits as u64, (bits >> 64) as u32 & 0x7fff);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent > WHOLE {
            f.write_str(sign)?;
            return write_shifted(f, significand, exponent - WHOLE);
        }
        let units = shift_right_to_even(u128::from(significand) * UNIT, (WHOLE - exponent).min(u128::BITS - 1));
        let text = format!("{}{}.{:0DECIMALS$}", if units == 0 { "" } else { sign }, units / UNIT, units % UNIT);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

fn shift_right_to_even(number: u128, shift: u32) -> u128 {
    let floor = number >> shift;
    let twice_the_rest = (number - (floor << shift)) << 1;
    floor + u128::from(twice_the_rest + (floor & 1) > 1 << shift)
}

/// Writes `number << shift`, which may have thousands of digits.
fn write_shifted(f: &mut fmt::Formatter, number: u64, shift: u32) -> fmt::Result {
    const LIMB_DIGITS: usize = 19;
    const BASE: u128 = 10u128.pow(LIMB_DIGITS as u32);
    const STEP: u32 = 60;
    let mut limbs = vec![u128::from(number)];
    for done in (0..shift).step_by(STEP as usize) {
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << STEP.min(shift - done)) + carry;
            (*limb, carry) = (shifted % BASE, shifted / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
    }
    write!(f, "{}", limbs.pop().unwrap_or(0))?;
    limbs.iter().rev().try_for_each(|limb| write!(f, "{limb:0LIMB_DIGITS$}"))
}
