//! Numbers, sizes and switches, as people type them.

use core::fmt::Display;
use core::ops::RangeInclusive;
use core::str::FromStr;
use core::time::Duration;

use super::quoted;
use crate::commands::Failure;
use crate::failure;

/// Splits `1.5 GiB` into the number and the unit.
fn split_unit(text: &str) -> (&str, &str) {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    (number, unit.trim_start())
}

/// Multiplies a decimal number by `unit`, exactly, and rounds down.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = [whole, fraction].concat().parse().ok()?;
    let divisor = 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(unit.into())? / divisor).try_into().ok()
}

/// Bytes, from `4096`, `64k`, `512M`, `1.5g` or `2TiB`. Every unit is binary.
pub fn parse_size(text: &str) -> Result<u64, Failure> {
    let lower = text.to_ascii_lowercase();
    let (number, unit) = split_unit(&lower);
    let power = match unit.as_bytes() {
        // A fraction of a byte is a forgotten unit, or a separator of thousands.
        [] | [b'b'] => Some(0).filter(|_| !number.contains('.')),
        [prefix] | [prefix, b'b'] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
            b"kmgtpe".iter().position(|known| known == prefix).map(|index| index + 1)
        }
        _ => None,
    };
    power.and_then(|power| scale(number, 1 << (10 * power))).ok_or_else(|| {
        failure!("{} is not a size: write one like 64k, 512M, 1.5g or 2TiB, under 16 EiB", quoted(text))
    })
}

/// From `90s`, `15m`, `12h`, `30d` or `2w`.
pub fn parse_duration(text: &str) -> Result<Duration, Failure> {
    let lower = text.to_ascii_lowercase();
    let (number, unit) = split_unit(&lower);
    let seconds = match unit {
        "s" | "sec" | "second" | "seconds" => Some(1),
        "m" | "min" | "minute" | "minutes" => Some(60),
        "h" | "hour" | "hours" => Some(3600),
        "d" | "day" | "days" => Some(86_400),
        "w" | "week" | "weeks" => Some(7 * 86_400),
        _ => None,
    };
    seconds.and_then(|seconds| scale(number, seconds)).map(Duration::from_secs).ok_or_else(|| {
        failure!("{} is not a length of time: write one like 90s, 15m, 12h, 30d or 2w", quoted(text))
    })
}

/// A whole number in `range`. `what` names it in the refusal.
pub fn parse_number<T>(what: &str, text: &str, range: RangeInclusive<T>) -> Result<T, Failure>
where
    T: FromStr + PartialOrd + Display,
{
    text.parse().ok().filter(|number| range.contains(number)).ok_or_else(|| {
        failure!("{what} must be a number from {} to {}, not {}", range.start(), range.end(), quoted(text))
    })
}

pub fn parse_switch(what: &str, text: &str) -> Result<bool, Failure> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "yes" | "true" | "1" => Ok(true),
        "off" | "no" | "false" | "0" => Ok(false),
        _ => Err(failure!("{what} must be on or off, not {}", quoted(text))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_and_exact() {
        let good = [("512", 512), ("64k", 64 << 10), ("512MB", 512 << 20), ("1.5g", 3 << 29), (".5K", 512)];
        for (text, bytes) in good.into_iter().chain([("2TiB", 2 << 40), ("1 GiB", 1 << 30)]) {
            assert_eq!(parse_size(text).ok(), Some(bytes), "{text}");
        }
        for text in ["", "g", ".", "-1g", "1,5g", "1.024", "1.2.3g", "16e", "1e9", "1gg", "0x10", "1é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_length_of_time_needs_its_unit() {
        assert_eq!(parse_duration("1.5H").ok(), Some(Duration::from_secs(5400)));
        assert!(parse_duration("30").is_err());
    }
}
