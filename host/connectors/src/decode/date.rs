//! The common spellings of a date and a time, read with no pattern.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;
use weir_job::DateOrder;

use super::number::Why;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const NOT_A_DATE: &str = "is not a date or time that weir knows, such as 2024-01-31T09:30:00Z; for any other, name \
                          the field in `event-time` with a `pattern`";

/// A time as it was written.
pub(super) enum Moment {
    Instant(Timestamp),
    /// It has no offset, so the zone decides.
    Local(DateTime),
}

pub(super) fn parse(text: &str, order: Option<DateOrder>) -> Result<Moment, Why> {
    if let Ok(instant) = text.parse() {
        return Ok(Moment::Instant(instant));
    }
    let (date, clock) = match text.find(':') {
        Some(colon) => text.split_at(text[..colon].trim_end_matches(|c: char| c.is_ascii_digit()).len()),
        None => (text, "0:00"),
    };
    let is_iso = date.ends_with(['T', 't']) && date[..date.len() - 1].ends_with(|c: char| c.is_ascii_digit());
    let local = parse_date(&date[..date.len() - usize::from(is_iso)], order).and_then(|date| {
        let (time, offset) = parse_clock(clock).ok_or(NOT_A_DATE)?;
        let local = date.to_datetime(time);
        let instant = offset.map(|offset| offset.to_timestamp(local)).transpose().map_err(|_| NOT_A_DATE)?;
        Ok(instant.map_or(Moment::Local(local), Moment::Instant))
    });
    local.or_else(|why| jiff::fmt::rfc2822::parse(text).map(|zoned| Moment::Instant(zoned.timestamp())).or(Err(why)))
}

fn parse_date(text: &str, order: Option<DateOrder>) -> Result<Date, Why> {
    let mut parts = text.split(['-', '/', '.', ' ', ',']).filter(|part| !part.is_empty());
    let (Some(a), Some(b), Some(c), None) = (parts.next(), parts.next(), parts.next(), parts.next()) else {
        return Err(NOT_A_DATE.into());
    };
    let number = |part: &str| digits::<i16>(part).ok_or(NOT_A_DATE);
    let (year, month, day) = match order {
        _ if a.len() == 4 && digits::<i16>(a).is_some() => (a, b, c),
        _ if month_named(a).is_some() => (c, a, b),
        Some(DateOrder::Ymd) => (a, b, c),
        _ if month_named(b).is_some() && c.len() == 4 => (c, b, a),
        Some(DateOrder::Dmy) => (c, b, a),
        Some(DateOrder::Mdy) => (c, a, b),
        None if c.len() == 2 && [a, c].iter().all(|part| digits::<i16>(part).is_some()) => {
            return Err("has no year of four digits; set `date-order` to \"dmy\", \"mdy\" or \"ymd\"".into());
        }
        None if number(b)? > 12 => (c, a, b),
        // Nobody who writes dates with points puts the month first.
        None if number(a)? > 12 || number(a)? == number(b)? || text.contains('.') => (c, b, a),
        None => return Err("could have the day or the month first; set `date-order` to \"dmy\" or \"mdy\"".into()),
    };
    let year = match (year.len(), number(year)?) {
        (4, year) => year,
        // The century is that of POSIX.
        (2, year) => year + if year < 69 { 2000 } else { 1900 },
        _ => return Err(NOT_A_DATE.into()),
    };
    let small = |value: i16| i8::try_from(value).map_err(|_| NOT_A_DATE);
    let month = small(month_named(month).map_or_else(|| number(month), Ok)?)?;
    Date::new(year, month, small(number(day)?)?).map_err(|_| "is no day of the calendar".into())
}

fn digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

fn month_named(text: &str) -> Option<i16> {
    let starts = |name: &&str| name.get(..text.len()).is_some_and(|start| start.eq_ignore_ascii_case(text));
    MONTHS.iter().position(starts).filter(|_| text.len() >= 3).map(|index| index as i16 + 1)
}

/// Reads `9:30`, `09:30:15.250`, `9:30 PM` and the like, and the offset after it.
fn parse_clock(text: &str) -> Option<(Time, Option<Offset>)> {
    let length = text.find(|c: char| !c.is_ascii_digit() && !matches!(c, ':' | '.' | ',')).unwrap_or(text.len());
    let (clock, fraction) = text[..length].split_once(['.', ',']).unwrap_or((&text[..length], "0"));
    let mut parts = clock.splitn(3, ':');
    let (mut hour, minute): (i8, i8) = (digits(parts.next()?)?, digits(parts.next()?)?);
    let second = parts.next().map_or((fraction == "0").then_some(0), digits)?;
    let nanoseconds = 10i32.pow(9u32.checked_sub(fraction.len().try_into().ok()?)?) * digits::<i32>(fraction)?;
    let mut rest = text[length..].trim_start();
    for (half, added) in [("am", 0), ("pm", 12)] {
        if rest.get(..2).is_some_and(|start| start.eq_ignore_ascii_case(half)) {
            hour = (1..=12).contains(&hour).then_some(hour % 12 + added)?;
            rest = rest[2..].trim_start();
        }
    }
    let offset = if rest.is_empty() { None } else { Some(parse_offset(rest)?) };
    Some((Time::new(hour, minute, second, nanoseconds).ok()?, offset))
}

fn parse_offset(text: &str) -> Option<Offset> {
    let text = ["UTC", "GMT", "Z"].iter().find_map(|name| text.strip_prefix(name)).unwrap_or(text);
    if text.is_empty() {
        return Some(Offset::UTC);
    }
    let size = text.strip_prefix(['+', '-'])?;
    let (hours, minutes) = match size.split_once(':') {
        Some(parts) => parts,
        None if size.len() == 4 => size.split_at_checked(2)?,
        None => (size, "0"),
    };
    let seconds = i32::from(digits::<u8>(hours)?) * 3600 + i32::from(digits::<u8>(minutes).filter(|&m| m < 60)?) * 60;
    Offset::from_seconds(if text.starts_with('-') { -seconds } else { seconds }).ok()
}
