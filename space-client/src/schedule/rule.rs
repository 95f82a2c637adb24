//! When a schedule's occurrences are. All times count from 1970.

use std::str::FromStr;
use std::time::Duration;

use chrono::DateTime;
use chrono_tz::Tz;
use croner::Cron;
use space_core::Error;
use space_core::text::printable;

const MAX_RULE_BYTES: usize = 512;
const INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(100 * 366 * 86_400);

/// How often a schedule writes its entry. It is made from a cron expression or from a `Duration`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recurrence(pub(super) String);

macro_rules! from_texts {
    ($($text:ty),*) => {$(
        impl From<$text> for Recurrence {
            fn from(cron: $text) -> Self {
                Self(cron.split_whitespace().collect::<Vec<_>>().join(" "))
            }
        }
    )*};
}

from_texts!(&str, &String, String);

impl From<Duration> for Recurrence {
    fn from(interval: Duration) -> Self {
        Self(format!("every {} s", interval.as_secs_f64()))
    }
}

#[derive(Clone, Debug)]
pub(super) enum Rule {
    Cron(Box<Cron>, Tz),
    Interval(Duration),
}

impl Rule {
    pub fn parse(rule: &str, time_zone: &str) -> Result<Self, Error> {
        let zone = Tz::from_str(time_zone).map_err(|_| {
            Error::invalid(format_args!(
                "`{}` is no time zone; give an IANA name, such as Europe/Berlin or UTC",
                printable(time_zone)
            ))
        })?;
        if let Some(seconds) = rule.strip_prefix("every ").and_then(|rest| rest.strip_suffix(" s"))
        {
            let interval =
                seconds.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
            let interval = interval.filter(|interval| INTERVALS.contains(interval));
            return interval.map(Self::Interval).ok_or_else(|| {
                Error::invalid("a schedule's interval must be between 1 ms and 100 years")
            });
        }
        let cron = match rule.len() <= MAX_RULE_BYTES && rule.is_ascii() {
            true => Cron::from_str(rule).map_err(|cause| cause.to_string()),
            false => Err(format!("it must be ASCII, of at most {MAX_RULE_BYTES} bytes")),
        };
        cron.map(|cron| Self::Cron(Box::new(cron), zone)).map_err(|cause| {
            let [rule, cause] = [rule, &cause].map(printable);
            Error::invalid(format_args!("`{rule}` is no cron expression, such as `30 3 * * MON-FRI` (minute, hour, day, month, weekday): {cause}"))
        })
    }

    /// The first occurrence after this one, or after the start. `None` if there is no more.
    pub fn after(&self, time: Duration) -> Option<Duration> {
        match self {
            Self::Interval(interval) => time.checked_add(*interval),
            Self::Cron(cron, zone) => {
                from_date(cron.find_next_occurrence(&to_date(time, *zone)?, false).ok()?)
            }
        }
    }

    /// The last occurrence from `due` on that has come by `now`.
    pub fn latest(&self, due: Duration, now: Duration) -> Duration {
        let late = now.saturating_sub(due);
        if let Self::Interval(interval) = self {
            return due + late
                - Duration::from_nanos((late.as_nanos() % interval.as_nanos()) as u64);
        }
        // Searching by halves needs only `after`, so the two agree around a change of the clocks.
        let (mut latest, mut bound) = (due, now);
        while let Some(next) = self.after(latest).filter(|next| *next <= bound) {
            let middle = next + (bound - next) / 2;
            match self.after(middle).filter(|later| *later <= bound) {
                Some(later) => latest = later,
                None => (latest, bound) = (next, middle),
            }
        }
        latest
    }
}

fn to_date(time: Duration, zone: Tz) -> Option<DateTime<Tz>> {
    Some(DateTime::from_timestamp(time.as_secs().try_into().ok()?, 0)?.with_timezone(&zone))
}

fn from_date(date: DateTime<Tz>) -> Option<Duration> {
    date.timestamp().try_into().ok().map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(time: &str) -> Duration {
        Duration::from_secs(DateTime::parse_from_rfc3339(time).unwrap().timestamp() as u64)
    }

    #[track_caller]
    fn check(cron: &str, zone: &str, start: &str, expected: &[&str]) {
        let rule = Rule::parse(cron, zone).unwrap();
        let found = std::iter::successors(Some(at(start)), |time| rule.after(*time)).skip(1);
        let show = |time| to_date(time, Tz::from_str(zone).unwrap()).unwrap().to_rfc3339();
        assert_eq!(found.take(expected.len()).map(show).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_time_that_the_clocks_skip_comes_once_right_after_the_change() {
        let days = ["2027-03-28T03:00:00+02:00", "2027-03-29T02:30:00+02:00"];
        check("30 2 * * *", "Europe/Berlin", "2027-03-27T12:00:00Z", &days);
        let hours = ["2027-03-28T01:30:00+01:00", "2027-03-28T03:30:00+02:00"];
        check("30 * * * *", "Europe/Berlin", "2027-03-28T00:00:00Z", &hours);
    }

    #[test]
    fn a_time_that_the_clocks_repeat_comes_once_unless_it_is_of_every_hour() {
        let days = ["2027-10-31T02:30:00+02:00", "2027-11-01T02:30:00+01:00"];
        check("30 2 * * *", "Europe/Berlin", "2027-10-30T12:00:00Z", &days);
        check("30 2 * * *", "Europe/Berlin", "2027-10-31T02:10:00+01:00", &days[1..]);
        let hours =
            ["2027-10-31T02:30:00+02:00", "2027-10-31T02:30:00+01:00", "2027-10-31T03:30:00+01:00"];
        check("30 * * * *", "Europe/Berlin", "2027-10-31T02:00:00+02:00", &hours);
    }

    #[test]
    fn the_latest_occurrence_is_the_one_that_stepping_comes_to() {
        let start = at("2027-10-29T00:00:00Z");
        for rule in ["*/7 * * * *", "30 2 * * *", "* 2 * * *", "*/20 * 2 * * SUN", "every 4321.5 s"]
        {
            let rule = Rule::parse(rule, "Europe/Berlin").unwrap();
            let due = rule.after(start).unwrap();
            for now in (0..40).map(|step| due + Duration::from_secs(step * step * 311)) {
                let all = std::iter::successors(Some(due), |time| rule.after(*time));
                assert_eq!(Some(rule.latest(due, now)), all.take_while(|time| *time <= now).last());
            }
        }
    }

    #[test]
    fn no_text_makes_it_panic_or_go_back_in_time() {
        let parts = [
            "*", "0", "1", "7", "31", "60", "255", "99999", "-", "/", ",", "L", "W", "#", "?", "+",
            "@", "MON", "é", "",
        ];
        let (mut rng, now) = (fastrand::Rng::with_seed(0), at("2027-03-28T00:59:59Z"));
        for _ in 0..20_000 {
            let mut fields = vec!["*".to_owned(); rng.usize(4..9)];
            *rng.choice(&mut fields).unwrap() =
                (0..rng.u8(1..5)).map(|_| parts[rng.usize(..parts.len())]).collect();
            let next = Rule::parse(&fields.join(" "), "Europe/Berlin")
                .ok()
                .and_then(|rule| rule.after(now));
            assert!(next.is_none_or(|next| next > now), "{fields:?}");
        }
    }
}
