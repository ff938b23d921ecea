//! Sizes, lengths of time and dates, as people read them.

use alloc::format;
use core::fmt;
use core::time::Duration;

use cairn_services::Utc;

/// Bytes, shown in binary units and never rounded up.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.checked_ilog2().unwrap_or(0) / 10;
        let (unit, tenths) = (UNITS[power as usize], (u128::from(self.0) * 10) >> (10 * power));
        if self.0.is_multiple_of(1 << (10 * power)) {
            f.pad(&format!("{} {unit}", tenths / 10))
        } else {
            f.pad(&format!("{}.{} {unit}", tenths / 10, tenths % 10))
        }
    }
}

/// A length of time, in its two largest units.
#[derive(Clone, Copy, Debug)]
pub struct Elapsed(pub Duration);

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        match (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60, seconds % 60) {
            (0, 0, 0, seconds) => write!(f, "{seconds}s"),
            (0, 0, minutes, seconds) => write!(f, "{minutes}m{seconds:02}s"),
            (0, hours, minutes, _) => write!(f, "{hours}h{minutes:02}m"),
            (days, hours, ..) => write!(f, "{days}d{hours:02}h"),
        }
    }
}

/// Seconds since 1970, shown in UTC.
#[derive(Clone, Copy, Debug)]
pub struct Date(pub u64);

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ((year, month, day), seconds) = (Utc::from_seconds(self.0).year_month_day(), self.0 % 86_400);
        write!(f, "{year}-{month:02}-{day:02} ")?;
        write!(f, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alloc::string::ToString;

    #[test]
    fn figures_read_well() {
        let sizes = [0, 1023, 1024, 3 << 29, (1 << 30) - 1, u64::MAX].map(|bytes| Size(bytes).to_string());
        assert_eq!(sizes, ["0 B", "1023 B", "1 KiB", "1.5 GiB", "1023.9 MiB", "15.9 EiB"]);
        let times = [59, 61, 3660, 90_000].map(|seconds| Elapsed(Duration::from_secs(seconds)).to_string());
        assert_eq!(times, ["59s", "1m01s", "1h01m", "1d01h"]);
        assert_eq!(Date(951_868_799).to_string(), "2000-02-29 23:59:59");
        assert_eq!(Date(1_798_761_599).to_string(), "2026-12-31 23:59:59");
    }
}
