//! The date in the CMOS clock, which is taken to be UTC in the years 2000 to 2099.

const BINARY: u8 = 1 << 2;
const HOURS_24: u8 = 1 << 1;
const PM: u8 = 1 << 7;

/// Second, minute, hour, day, month, year and status B, in the order that [`unix_seconds`] takes.
pub const REGISTERS: [u8; 7] = [0, 2, 4, 7, 8, 9, 0xb];

/// `None` if the registers hold no date, as after a flat battery.
pub fn unix_seconds([second, minute, hour, day, month, year, status]: [u8; 7]) -> Option<u64> {
    let number = |raw: u8| u64::from(if status & BINARY != 0 { raw } else { (raw >> 4) * 10 + (raw & 15) });
    let hour = match status & HOURS_24 {
        0 => number(hour & !PM) % 12 + if hour & PM != 0 { 12 } else { 0 },
        _ => number(hour),
    };
    let [second, minute, day, month, year] = [second, minute, day, month, year].map(number);
    let month_days = [31, 28 + u64::from(year.is_multiple_of(4)), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let (earlier, [this_month, ..]) = month_days.split_at_checked(month.checked_sub(1)? as usize)? else {
        return None;
    };
    if second > 59 || minute > 59 || hour > 23 || year > 99 || !(1..=*this_month).contains(&day) {
        return None;
    }
    const DAYS_TO_2000: u64 = 10_957;
    let days = DAYS_TO_2000 + year * 365 + year.div_ceil(4) + earlier.iter().sum::<u64>() + day - 1;
    Some(((days * 24 + hour) * 60 + minute) * 60 + second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_moment() {
        let leap_day_2028_at_13_05_09 = Some(1_835_442_309);
        assert_eq!(unix_seconds([9, 5, 0x13, 0x29, 2, 0x28, HOURS_24]), leap_day_2028_at_13_05_09);
        assert_eq!(unix_seconds([9, 5, PM | 1, 29, 2, 28, BINARY]), leap_day_2028_at_13_05_09);
        assert_eq!(unix_seconds([0, 0, 0x12, 1, 1, 0, 0]), Some(946_684_800));
    }

    #[test]
    fn nonsense_is_no_date() {
        for registers in
            [[0; 7], [0xff; 7], [0, 0, 0, 0x29, 2, 0x27, HOURS_24], [0, 0, 0, 1, 0x13, 1, HOURS_24]]
        {
            assert_eq!(unix_seconds(registers), None, "{registers:?}");
        }
    }
}
