//! Times, from numbers in a unit or from text. What is finer than the result rounds down, also before 1970, so
//! that a time stays in its window.

use jiff::Timestamp;
use jiff::fmt::strtime;
use jiff::tz::TimeZone;
use weir_job::{DateOrder, Dialect, EventTime, TimeUnit};
use weir_schema::printable;

use super::date::{self, Moment};
use super::number::{Marks, Why};

/// The furthest that a time may be from 1970. It leaves room to add a delay, a window or a TTL without overflow.
const MAX_TIME: i64 = 1 << 62;
const OUT_OF_RANGE: &str = "is too far from 1970 to be a time; check the `unit` of `event-time`";

/// What a time is counted in once it is read. Each value is the power of ten that makes it from seconds.
#[derive(Debug, Clone, Copy)]
pub(super) enum Resolution {
    /// Of event time.
    Milliseconds = 3,
    /// Of the type `timestamp`.
    Microseconds = 6,
}

/// Reads the times of one field.
#[derive(Clone)]
pub(super) struct TimeReader {
    resolution: Resolution,
    /// The power of ten from the input's unit to the resolution, if the unit is known.
    shift: Option<i32>,
    pattern: Option<String>,
    /// A function's dead letter has its time in RFC 3339, whatever the pattern is.
    reads_letters: bool,
    zone: TimeZone,
    order: Option<DateOrder>,
}

impl TimeReader {
    /// For a field of type `timestamp` of which nothing more is known.
    pub(super) fn new(dialect: &Dialect) -> Result<Self, String> {
        let zone = zone_named(dialect.zone.as_deref())?;
        let (resolution, order) = (Resolution::Microseconds, dialect.date_order);
        Ok(Self { resolution, shift: None, pattern: None, reads_letters: dialect.dead_letters, zone, order })
    }

    pub(super) fn of_event_time(time: &EventTime, dialect: &Dialect, resolution: Resolution) -> Result<Self, String> {
        if let Some(pattern) = time.pattern.as_ref().filter(|pattern| !pattern.contains('%')) {
            let pattern = printable(pattern, 80);
            return Err(format!("the `pattern` \"{pattern}\" has no directives; write it like \"%d/%m/%Y %H:%M:%S\""));
        }
        let unit = match time.unit {
            Some(TimeUnit::S) => 0,
            Some(TimeUnit::Ms) | None => 3,
            Some(TimeUnit::Us) => 6,
            Some(TimeUnit::Ns) => 9,
        };
        Ok(Self {
            resolution,
            shift: Some(resolution as i32 - unit),
            pattern: time.pattern.clone(),
            reads_letters: dialect.dead_letters,
            zone: zone_named(time.zone.as_deref().or(dialect.zone.as_deref()))?,
            order: dialect.date_order,
        })
    }

    /// What turns a whole number into a time, if a multiplication does.
    pub(super) fn factor(&self) -> Option<i64> {
        let power = self.shift.filter(|_| self.pattern.is_none())?;
        Some(10i64.pow(power.try_into().ok()?))
    }

    /// The time of a whole number, if it is in range.
    #[inline(always)]
    pub(super) fn multiply(count: i64, factor: i64) -> Option<i64> {
        count.checked_mul(factor).filter(|time| (-MAX_TIME..=MAX_TIME).contains(time))
    }

    pub(super) fn read(&self, text: &str, marks: Marks) -> Result<i64, Why> {
        if let (Some(factor), Ok(count)) = (self.factor(), text.parse()) {
            return Self::multiply(count, factor).ok_or(OUT_OF_RANGE.into());
        }
        let moment = match &self.pattern {
            Some(pattern) => by_pattern(pattern, text)
                .or_else(|why| text.parse().ok().filter(|_| self.reads_letters).map(Moment::Instant).ok_or(why))?,
            None if text.contains([':', '/']) => date::parse(text, self.order)?,
            None => match (marks.scaled(text, self.shift.unwrap_or(0), 0), self.shift) {
                (Ok((time, _)), Some(_)) => {
                    let time = i64::try_from(time).ok().and_then(|time| Self::multiply(time, 1));
                    return time.ok_or(OUT_OF_RANGE.into());
                }
                (Ok(_), None) => {
                    return Err("is a number of no known unit; make the field an integer, or name it in \
                                `event-time` with a `unit`"
                        .into());
                }
                (Err(why), _) if !why.starts_with("is not") => return Err(why),
                (Err(_), _) => date::parse(text, self.order)?,
            },
        };
        let instant = match moment {
            Moment::Instant(instant) => instant,
            Moment::Local(local) => self.zone.to_ambiguous_timestamp(local).unambiguous().map_err(
                |_| "comes twice or never in that `zone`, as when the clocks change; write the offset with it",
            )?,
        };
        Ok(self.count(instant))
    }

    fn count(&self, instant: Timestamp) -> i64 {
        instant.as_nanosecond().div_euclid(10i128.pow(9 - self.resolution as u32)) as i64
    }
}

fn by_pattern(pattern: &str, text: &str) -> Result<Moment, Why> {
    let parts = strtime::parse(pattern, text);
    // `%Y` also takes two digits, as a year of the first century.
    if let Some(year @ 0..100) = parts.as_ref().ok().and_then(|parts| parts.year())
        && !text.contains(&format!("{year:04}"))
    {
        return Err("has no year of four digits; write `%y` for one of two in the `pattern`".into());
    }
    let moment = parts.and_then(|parts| {
        if parts.offset().is_some() || parts.timestamp().is_some() {
            parts.to_timestamp().map(Moment::Instant)
        } else if parts.iana_time_zone().is_some() {
            parts.to_zoned().map(|zoned| Moment::Instant(zoned.timestamp()))
        } else {
            parts.to_datetime().map(Moment::Local)
        }
    });
    moment.map_err(|why| {
        format!("does not fit the `pattern` \"{}\": {}", printable(pattern, 80), printable(&why.to_string(), 200))
            .into()
    })
}

fn zone_named(name: Option<&str>) -> Result<TimeZone, String> {
    let Some(name) = name.filter(|name| !matches!(*name, "Z" | "UTC")) else { return Ok(TimeZone::UTC) };
    jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name).map_err(|_| {
        format!("there is no `zone` \"{}\"; write one like \"Europe/Paris\" or \"+05:30\"", printable(name, 80))
    })
}
