use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use serde::Serialize;

use super::rig::*;
use crate::engine::cost::LOOKS;

fn valued(id: u64, value: &impl Serialize) -> RawEntry {
    RawEntry::builder("Job").field("id", &id).field("value", value).build().unwrap()
}

/// Every range with two of the values as bounds finds what Rust's own `contains` does, oldest first.
fn agrees_with_rust<T: Serialize + PartialOrd + Clone + std::fmt::Debug>(
    values: &[T],
    unauthenticated: &[RawEntry],
) {
    let mut rig = Rig::holding([99]);
    let entries = (0..).zip(values).map(|(id, value)| valued(id, value));
    rig.ok(write_all(unauthenticated.iter().cloned().chain(entries), Span::FOREVER, Span::ZERO));
    let bounds = values.iter().flat_map(|value| [Included(value.clone()), Excluded(value.clone())]);
    let bounds: Vec<Bound<T>> = bounds.chain([Unbounded]).collect();
    for range in bounds.iter().flat_map(|low| bounds.iter().map(|high| (low.clone(), high.clone())))
    {
        if matches!(range, (Unbounded, Unbounded)) {
            continue;
        }
        let inside: Vec<u64> = (0..)
            .zip(values)
            .filter(|(_, value)| range.contains(*value))
            .map(|(id, _)| id)
            .collect();
        let (template, taker) = (jobs().range::<T>("value", range.clone()), rig.begin());
        assert_eq!(rig.call(count(&template)), Counted(inside.len() as u64), "{range:?}");
        let expected = if inside.is_empty() { Nothing } else { GotAll(inside) };
        assert_eq!(rig.call(take_many([&template], 100).within(&taker)), expected, "{range:?}");
        rig.ok(abort(&taker));
    }
}

#[test]
fn ranges_order_by_value_across_signs_and_widths_and_match_no_other_kind() {
    let [int, float, text, nan, null] = [
        valued(99, &1),
        valued(99, &1.0),
        valued(99, &"1"),
        valued(99, &f64::NAN),
        valued(99, &None::<u8>),
    ];
    let ints = [
        256,
        -1,
        0,
        i128::MAX,
        -25,
        23,
        24,
        -24,
        255,
        -257,
        1 << 32,
        i128::MIN,
        1 << 64,
        -(1 << 64),
        -(1 << 64) - 1,
    ];
    agrees_with_rust(&ints, &[float.clone(), text.clone(), null.clone()]);
    let floats =
        [0.1, -0.0, f64::INFINITY, -1.5, 0.0, 65504.0, -1e300, f64::NEG_INFINITY, 5e-324, 1e10];
    agrees_with_rust(&floats, &[int.clone(), text, nan, null]);
    let long = |len, end| "x".repeat(len) + end;
    let texts = [
        "b".into(),
        String::new(),
        "aa".into(),
        "é".into(),
        "a".into(),
        long(300, "b"),
        long(300, "a"),
        long(255, ""),
        long(254, ""),
        long(254, "é"),
    ];
    agrees_with_rust(&texts, &[int, float]);
}

fn scattered(count: u64) -> Rig {
    let mut rig = Rig::new();
    for template in [jobs(), jobs().range("value", 0..1)] {
        rig.call(read(template));
    }
    (0..count).for_each(|id| drop(rig.ok(write(valued(id, &(id * 7919 % count))))));
    rig
}

#[test]
fn draining_a_wide_range_goes_in_the_order_of_writing_and_looks_at_little() {
    let mut rig = scattered(10_000);
    LOOKS.set(0);
    let inside = (0..10_000).filter(|id| id * 7919 % 10_000 >= 5000);
    inside.for_each(|id| assert_eq!(rig.call(take(jobs().range("value", 5000..))), Got(id)));
    assert!(LOOKS.get() < 40 * 5000, "{} looks", LOOKS.get());
}

#[test]
fn pages_of_a_narrow_or_a_wide_range_give_each_entry_once_and_look_at_little() {
    const COUNT: u64 = 40_000;
    let mut rig = scattered(COUNT);
    for (least, looks) in [(COUNT - 2000, 20_000), (10_000, 5 * COUNT)] {
        let set = rig.grant(register(Interest::Contents, [jobs().range("value", least..)])).id;
        let (mut ids, mut next) = (Vec::new(), Some(Serial::MIN));
        LOOKS.set(0);
        while let Some(from) = next {
            let Reply::Page(entries, more) =
                rig.finish(Op::NextPage { set, from, max: usize::MAX, under: None })
            else {
                panic!()
            };
            ids.extend(entries.iter().map(id_of));
            next = more;
        }
        assert!(ids.into_iter().eq((0..COUNT).filter(|id| id * 7919 % COUNT >= least)));
        assert!(LOOKS.get() < looks as usize, "{} looks", LOOKS.get());
    }
}

#[test]
fn of_several_ranges_the_narrowest_is_searched() {
    let mut rig = scattered(10_000);
    let templates = [
        jobs().range("id", 0..).range("value", 0..1),
        jobs().range("id", 9999..).range("value", 0..),
    ];
    // The other range gets its index once the first has proved wide.
    assert_eq!(rig.answer(count(jobs().range("id", 9998..).range("value", 0..))), Counted(2));
    LOOKS.set(0);

    assert_eq!(templates.map(|template| rig.call(take(template))), [Got(0), Got(9999)]);
    assert!(LOOKS.get() < 100, "{} looks", LOOKS.get());
}

#[test]
fn times_are_compared_as_instants_however_they_are_spelt_and_text_stays_text() {
    use std::time::{Duration, UNIX_EPOCH};
    let at = |seconds, nanos| UNIX_EPOCH + Duration::new(seconds, nanos);
    // In the order of time, which is not that of their bytes.
    let entries = [
        valued(0, &"-0001-01-01T00:00:00Z"),
        valued(1, &"1970-01-01T02:00:00+02:00"),
        valued(2, &"1970-01-01T00:00:00.5Z"),
        valued(3, &at(0, 999_999_999)),
        valued(4, &"1969-12-31T23:00:01-01:00"),
        valued(5, &at(256, 0)),
        valued(6, &"+10000-01-01T00:00:00Z"),
        valued(7, &Duration::from_secs(1)),
        valued(8, &"1970-01-01"),
        valued(9, &500_000_000),
    ];
    let cases = [
        (jobs().time_range("value", ..at(0, 0)), vec![0]),
        (jobs().time_range("value", at(0, 0)..at(1, 0)), vec![1, 2, 3]),
        (jobs().time_range("value", "1970-01-01T01:00:01+01:00"..), vec![4, 5, 6]),
        (jobs().time_range("value", ..=Duration::from_secs(1)), vec![7]),
        (jobs().range("value", "1970-01-01T".."1971"), vec![1, 2]),
    ];
    let mut rig = Rig::new();
    rig.engine.allow_format(Format::NEWEST);
    let mut listeners: Vec<_> =
        cases.iter().map(|(template, _)| rig.listen(notify(template))).collect();
    rig.ok(write_all(entries, Span::FOREVER, Span::ZERO));
    for ((template, inside), listener) in cases.into_iter().zip(&mut listeners) {
        assert_eq!(rig.heard(listener).as_ref(), Some(&inside), "{template:?}");
        assert_eq!(rig.call(count(&template)), Counted(inside.len() as u64), "{template:?}");
        let taker = rig.begin();
        assert_eq!(rig.call(take_many([&template], 100).within(&taker)), GotAll(inside));
        rig.ok(abort(&taker));
    }
}
