use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, FixedOffset, Utc};
use jiff::Timestamp;
use proptest::prelude::*;
use space_core::{Entry, Fence, LeaseId, RawTemplate, Template};

#[derive(Debug, Entry)]
struct Meeting {
    system: SystemTime,
    utc: DateTime<Utc>,
    local: Option<DateTime<FixedOffset>>,
    stamp: Timestamp,
    length: Duration,
    #[entry(with = chrono::serde::ts_microseconds)]
    micros: DateTime<Utc>,
}

/// With as many digits of a fraction as each library likes to leave out.
fn meeting() -> impl Strategy<Value = Meeting> {
    let parts = (0..3_u64, 0..1000_u32, prop_oneof![Just(0), Just(1000), Just(1_000_000)], -12..12);
    parts.prop_map(|(seconds, count, unit, hours)| {
        let length = Duration::new(seconds * 200, count * unit);
        let system = UNIX_EPOCH + length;
        let utc = DateTime::from_timestamp_nanos(length.as_nanos() as i64);
        let local = Some(utc.with_timezone(&FixedOffset::east_opt(hours * 3600).unwrap()));
        let stamp = Timestamp::from_nanosecond(length.as_nanos() as i128).unwrap();
        Meeting { system, utc, local, stamp, length, micros: utc }
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_range_of_times_holds_what_rust_says_it_does(low in meeting(), high in meeting(), one in meeting()) {
        let templates = [
            Meeting::template().system(low.system..high.system),
            Meeting::template().utc(low.utc..high.utc),
            Meeting::template().local(low.local.unwrap()..high.local.unwrap()),
            Meeting::template().stamp(low.stamp..high.stamp),
            Meeting::template().length(low.length..high.length),
            Meeting::template().micros(low.utc..high.utc),
        ];
        let is_inside = (low.length..high.length).contains(&one.length);
        prop_assert_eq!(templates.map(|template| template.matches(&one)), [is_inside; 6]);
    }
}

#[test]
fn bounds_that_are_no_times_are_refused() {
    let refusal = RawTemplate::any().time_range("due", "soon"..).snapshot().unwrap_err();
    assert!(refusal.to_string().contains("`due`") && refusal.to_string().contains("2030-01-31"));
}

#[test]
fn the_text_of_a_lease_id_and_of_a_fence_is_frozen() {
    let (id, fence) = ("18837a2b4c5d6e7f-42", "18837a2b4c5d6e7f000000000000002a");
    assert_eq!(serde_json::to_value(id.parse::<LeaseId>().unwrap()).unwrap(), id);
    let parsed: Fence = serde_json::from_value(fence.into()).unwrap();
    assert_eq!((parsed.to_string(), u128::from(parsed) as u64), (fence.to_owned(), 42));
    for bad in ["", "42", "18837a2b-42", "+8837a2b4c5d6e7f-42", "18837a2b4c5d6e7f-x"] {
        assert!(bad.parse::<LeaseId>().is_err() && bad.parse::<Fence>().is_err(), "{bad}");
    }
}
