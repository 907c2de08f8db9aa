//! Few decimal digits that identify a double, by Florian Loitsch's Grisu2.
//!
//! The standard library always finds the fewest. Grisu2 sometimes gives one more, and Redis's replies show its digits.

/// The number `significand` × 2^`exponent`, with the significand's highest bit set.
#[derive(Clone, Copy)]
struct Power {
    significand: u64,
    exponent: i32,
}

/// `POWERS` holds every eighth power of ten from this one up.
const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWERS: [Power; 87] = {
    let (mut powers, mut at) = ([Power { significand: 0, exponent: 0 }; 87], 0);
    while at < powers.len() {
        powers[at] = power_of_ten(FIRST_POWER + POWER_STEP * at as i32);
        at += 1;
    }
    powers
};

/// A scaled number has at most this many bits after its point.
const MAX_FRACTION_BITS: i32 = 60;

/// Works with 124 bits, so that the errors of all the steps stay far below the 64 that are kept.
const fn power_of_ten(mut tens: i32) -> Power {
    const SPARE_BITS: u32 = 4;
    let (mut bits, mut exponent) = (1u128 << 123, -123);
    while tens != 0 {
        (bits, exponent) = if tens > 0 { (bits * 10, exponent) } else { ((bits << SPARE_BITS) / 10, exponent - 4) };
        let excess = SPARE_BITS - bits.leading_zeros();
        (bits, exponent, tens) = (bits >> excess, exponent + excess as i32, tens - tens.signum());
    }
    Power { significand: ((bits + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
}

/// Returns `digits` and `tens` such that `digits` × 10^`tens` reads back as `size`, which is positive and finite.
pub fn digits_of(size: f64) -> (u64, i32) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let (fraction, biased) = (size.to_bits() % HIDDEN_BIT, (size.to_bits() / HIDDEN_BIT) as i32);
    let significand = if biased == 0 { fraction } else { fraction | HIDDEN_BIT };
    // In quarters of the last bit, the numbers that round to `size` reach 2 up, and 2 down except at a power of two.
    let (middle, below) = (4 * significand, if significand == HIDDEN_BIT { 1 } else { 2 });
    let shift = (middle + 2).leading_zeros();
    let exponent = biased.max(1) - 1077 - shift as i32;
    let fraction_bits = |power: &Power| -(exponent + power.exponent + 64);
    let at = POWERS.partition_point(|power| fraction_bits(power) > MAX_FRACTION_BITS);
    let scale = |quarters: u64| (u128::from(quarters << shift) * u128::from(POWERS[at].significand) + (1 << 63)) >> 64;
    // Scaling rounds, so each end moves inwards by one to be safe.
    let mut range = [scale(middle - below) + 1, scale(middle), scale(middle + 2) - 1];
    let (one, mut tens) = (1 << fraction_bits(&POWERS[at]), 9 - FIRST_POWER - POWER_STEP * at as i32);
    let mut unit = one * 10u128.pow(9);
    // Find the largest decimal unit that has a multiple in the range.
    while range[2] % unit > range[2] - range[0] {
        if unit > one {
            unit /= 10;
        } else {
            range = range.map(|end| 10 * end);
        }
        tens -= 1;
    }
    let ([low, wanted, high], mut digits) = (range, range[2] / unit);
    debug_assert!((low..=high).contains(&(digits * unit)));
    while (digits - 1) * unit >= low && ((digits - 1) * unit).abs_diff(wanted) < (digits * unit).abs_diff(wanted) {
        digits -= 1;
    }
    (digits as u64, tens)
}
