use std::path::Path;

use clap::Parser;
use space_core::RawEntry;

use super::{Import, Settings};
use crate::engine::reports::EntryLimits;
use crate::json::{Schema, json_fields};
use crate::limits::Limits;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    settings: Settings,
}

/// Each entry's fields, and the notes. `flags` begins with the file's name, and `seen` is in the space already.
fn read_beside(
    seen: &[RawEntry],
    flags: &str,
    file: &[u8],
) -> Result<(Vec<String>, String), String> {
    let mut schema = Schema::default();
    seen.iter().for_each(|entry| schema.learn(entry));
    schema.rules.limits =
        EntryLimits { memory_bytes: 64 << 20, ..EntryLimits::of(&Limits::default()) };
    let words: Vec<_> = flags.split(' ').chain(["--type", "T"]).collect();
    let mut import =
        Import::open(file, Path::new(words[0]), Flags::parse_from(&words).settings, schema)?;
    let mut entries = Vec::new();
    while let Some((_, saved)) = import.next()? {
        entries.push(json_fields(&saved.entry));
    }
    Ok((entries, import.notes().join("\n")))
}

#[track_caller]
fn check(flags: &str, file: impl AsRef<[u8]>, entries: &str, note: &str) {
    let shown = String::from_utf8_lossy(file.as_ref());
    let (read, notes) =
        read_beside(&[], flags, file.as_ref()).unwrap_or_else(|cause| panic!("{shown:?}: {cause}"));
    assert_eq!(read.join(" "), entries, "{shown:?}");
    assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{shown:?}: {notes:?}");
}

#[track_caller]
fn refuse(flags: &str, file: impl AsRef<[u8]>, cause: &str) {
    let said = read_beside(&[], flags, file.as_ref())
        .map(|(entries, _)| entries.into_iter().take(3).collect::<Vec<_>>());
    assert!(said.as_ref().is_err_and(|said| said.contains(cause)), "{said:?} lacks {cause:?}");
}

#[test]
fn no_value_is_changed_to_fit_an_earlier_one() {
    for (file, note) in [
        (r#"{"code":90210} {"code":"00501"} {"code":"+33123"}"#, "both numbers and text"),
        (r#"{"x":2.5} {"x":"Infinity"} {"x":"nan"} {"x":"2e2"}"#, "both numbers and text"),
        (r#"{"x":2.5} {"x":9007199254740995} {"x":-9007199254740995}"#, "first on line 1"),
        (r#"{"x":"n/a"} {"x":19.99}"#, "they stay text"),
        (r#"{"x":"grace"} {"x":85} {"x":false} {"x":[1]}"#, "both numbers and text"),
        (r#"{"n":1,"low":1} {"n":2,"lot":5,"law":3}"#, ""),
    ] {
        check("-", file, file, note);
    }
}

#[test]
fn whole_numbers_become_floats_wherever_the_file_has_floats_in_that_place() {
    check(
        "-",
        r#"{"x":7} {"x":null} {"x":6.5} {"x":-2}"#,
        r#"{"x":7.0} {"x":null} {"x":6.5} {"x":-2.0}"#,
        "",
    );
    check("-", r#"{"x":2} {"x":2e2}"#, r#"{"x":2.0} {"x":200.0}"#, "");
    check(
        "-",
        r#"{"a":[{"n":1,"x":1},2]} {"a":[{"n":1,"x":0.5},2]}"#,
        r#"{"a":[{"n":1,"x":1.0},2]} {"a":[{"n":1,"x":0.5},2]}"#,
        "",
    );
    let keys = r#"{"m":{"$map":[[1,1]]}} {"m":{"$map":[[0.5,1]]}}"#;
    check("-", keys, keys, "");
    check("- --exact", r#"{"x":7} {"x":6.5}"#, r#"{"x":7} {"x":6.5}"#, "both integers and floats");
}

#[test]
fn a_fraction_is_rounded_only_on_request() {
    let file = r#"{"x":12345678901234567.89}"#;
    refuse("-", file, "line 1: the field `x`: 12345678901234567.89 would become");
    refuse("-", "x\n99999999999999.99", "would become 99999999999999.98");
    refuse("-", r#"{"x":1e-400}"#, "would become 0.0");
    check("- --round", file, r#"{"x":1.2345678901234568e16}"#, "");
    check("- --text x", file, r#"{"x":"12345678901234567.89"}"#, "");
    check("-", r#"{"x":0.10000000000000000555} {"x":0.0}"#, r#"{"x":0.1} {"x":0.0}"#, "");
    refuse("- --text y", "{}", "no field of the file");
}

#[test]
fn what_the_space_has_seen_types_a_value_only_where_that_loses_nothing() {
    let seen =
        [RawEntry::builder("T").field("n", &1).field("x", &0.3).field("s", "").build().unwrap()];
    let read = |name, file: &str| {
        read_beside(&seen, name, file.as_bytes()).map(|(entries, _)| entries.join(" "))
    };
    let typed = r#"{"n":7,"x":3.0,"s":"1.50"}"#;
    assert_eq!(read("-", r#"{"s":1.50,"x":3,"n":"7"}"#).unwrap(), typed);
    assert_eq!(read("a.csv", "s,x,n\n1.50,3,7.0").unwrap(), typed);
    let notes = |file: &str| read_beside(&seen, "-", file.as_bytes()).unwrap().1;
    assert!(
        notes(r#"{"s":1}"#).contains("that the space has seen")
            && notes("s\n1").contains("which stay text")
    );
    let strays = r#"{"n":"NA","x":9007199254740993}"#;
    assert_eq!(
        [read("-", strays).unwrap(), read("-", "n,x\nNA,9007199254740993").unwrap()],
        [strays; 2]
    );
    for file in [
        r#"{"n":"007"}"#,
        r#"{"n":"+7"}"#,
        r#"{"n":"7.00"}"#,
        r#"{"x":"1.10"}"#,
        r#"{"x":"00.5"}"#,
        "n\n007",
    ] {
        assert!(read("-", file).is_err_and(|cause| cause.contains("does not fit it")), "{file}");
    }
}

#[test]
fn a_type_with_very_many_sets_of_fields_gets_one() {
    let row = |set: u32| {
        let fields: Vec<_> =
            (0..8).filter(|bit| set >> bit & 1 == 1).map(|bit| format!(r#""f{bit}":1"#)).collect();
        format!("{{{}}}", fields.join(","))
    };
    let (entries, notes) =
        read_beside(&[], "-", (1..256).map(row).collect::<String>().as_bytes()).unwrap();
    assert_eq!(
        entries[4],
        r#"{"f0":1,"f1":null,"f2":1,"f3":null,"f4":null,"f5":null,"f6":null,"f7":null}"#
    );
    assert!(notes.contains("null for the fields that they lack"));
}

#[test]
fn a_list_within_the_only_object_gets_a_note() {
    let file = r#"{"count":1,"rows":[{"n":1}]}"#;
    check("a.json", file, file, "as `jq .rows` does");
    check("a.json", format!("{file} {file}"), &format!("{file} {file}"), "");
}

#[test]
fn a_limit_is_named_with_the_line_and_the_value_in_force() {
    let wide: Vec<_> = (0..4097).map(|number| format!(r#""f{number}":1"#)).collect();
    refuse(
        "-",
        format!("{{}}\n{{{}}}", wide.join(",")),
        "line 2: refused by the limit `fields`, which is 256",
    );
    let deep = |levels| format!("{{}}\n{{\"a\":{}{}}}", "[".repeat(levels), "]".repeat(levels));
    assert!(read_beside(&[], "-", deep(64).as_bytes()).is_ok());
    refuse("-", deep(65), "line 2: the field `a`: it nests more than 64 levels deep");
}

#[test]
fn endless_input_is_refused() {
    struct Endless(&'static [u8], usize);
    impl std::io::Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            buffer
                .iter_mut()
                .zip(self.1..)
                .for_each(|(byte, at)| *byte = self.0[at % self.0.len()]);
            self.1 += buffer.len();
            Ok(buffer.len())
        }
    }
    for (start, repeated, cause) in [
        ("", "{}", "`memory_bytes`"),
        ("a,b\n", "1,2\n", "`memory_bytes`"),
        ("{\"a\":[", "0,", "far too long"),
        ("a,b\n1,\"", "text\n", "line 2: the row is far too long"),
    ] {
        let mut schema = Schema::default();
        (schema.rules.limits.entry_bytes, schema.rules.limits.memory_bytes) = (1 << 10, 1 << 20);
        let input = std::io::Read::chain(start.as_bytes(), Endless(repeated.as_bytes(), 0));
        let settings = Settings { type_name: Some("T".into()), ..Settings::default() };
        let said = Import::open(input, Path::new("-"), settings, schema)
            .and_then(|mut import| import.next());
        assert!(said.as_ref().is_err_and(|said| said.contains(cause)), "{said:?}");
    }
}

const SALES: &str = r#"{"n":1,"who":"Zoë","zip":"00501","sum":1234.5} {"n":2,"who":"a, \"b\"","zip":"90210","sum":7.0}"#;

#[test]
fn a_table_gives_the_same_however_it_was_saved() {
    let plain = "n,who,zip,sum\n1,Zoë,00501,1234.5\n2,\"a, \"\"b\"\"\",90210,7\n";
    let german = "n;who;zip;sum\r\n1;Zoë;00501;1.234,50\r\n2;\"a, \"\"b\"\"\";90210;7\r\n";
    for file in [
        plain.to_owned(),
        german.to_owned(),
        format!("sep=;\r\n{german}"),
        format!("\u{feff}{}\n,,,\n\n\u{1a}", plain.replace('\n', ",\n")),
        plain.trim_end().replace('\n', "\r"),
        plain.replace("1234.5", "\"1,234.50\"").replace("00501", "=\"00501\""),
        german.replace("1.234", "1\u{202f}234"),
        "n\twho\tzip\tsum\n1\tZoë\t00501\t1234,5\n2\ta, \"b\"\t90210\t7,0".to_owned(),
        "n | who | zip | sum\n1 | Zoë | 00501 | 1234.5\n2 | a, \"b\" | 90210 | 7".to_owned(),
        "\"n\",\"who\",\"zip\",\"sum\"\n\"1\",\"Zoë\",\"00501\",\"1234.5\"\n\"2\",\"a, \"\"b\"\"\",\"90210\",\"7\"".to_owned(),
    ] {
        check("-", file, SALES, "");
    }
    check(
        "-",
        format!("\u{feff}{german}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        SALES,
        "",
    );
    check(
        "-",
        encoding_rs::WINDOWS_1252.encode(german).0,
        SALES,
        "read as windows-1252, as in `Zoë`",
    );
    for title in [
        "Sales\n\n",
        "Sales,,,\n,,,\n",
        "Sales, 2030\n\n",
        "Sales\nMade on:,2030-01-31\n",
        "# by, hand\n#\n",
    ] {
        check("-", format!("{title}{plain}"), SALES, "names are on line 3");
    }
    check("- --header-line 2", format!("a,b,c,d\n{plain}"), SALES, "");
    check("-", plain.replace("\n2", "\n\u{feff}n,who,zip,sum\n2"), SALES, "again on line 3");
}

#[test]
fn a_column_is_settled_by_all_of_its_cells() {
    let column = |cells: &[&str]| {
        format!("a;x\n{}", cells.iter().map(|cell| format!("a;{cell}\n")).collect::<String>())
    };
    for (cells, values, note) in [
        (&["1", "", "-2"][..], &["1", "null", "-2"][..], ""),
        (&["1", "2,5", "1.000", "1e3"], &["1.0", "2.5", "1000.0", "1000.0"], ""),
        (&["+1.5", "-Inf", "-2"], &["1.5", r#""-Inf""#, "-2.0"], "stay text"),
        (&["TRUE", "NA"], &["true", r#""NA""#], "stay text"),
        (&["1,000", "2.5"], &["1000.0", "2.5"], ""),
        (&["1", "2", "03", ""], &[r#""1""#, r#""2""#, r#""03""#, r#""""#], ""),
        (&["1", "2a"], &[r#""1""#, r#""2a""#], "line 3 has `2a`"),
        (&["$1", "2 %"], &[r#""$1""#, r#""2 %""#], "line 2 has `$1`"),
        (&["1.5", "2,5"], &[r#""1.5""#, r#""2,5""#], "line 3 has `2,5`"),
        (&["n/a", "1", "0.5"], &[r#""n/a""#, "1.0", "0.5"], "stay text"),
        (&["0.5", "9007199254740993"], &["0.5", "9007199254740993"], "first on line 3"),
        (&["TRUE", "false", ""], &["true", "false", "null"], ""),
        (&[" a ", "\"b\r\nc\""], &[r#"" a ""#, r#""b\r\nc""#], ""),
    ] {
        let entries: Vec<_> =
            values.iter().map(|value| format!(r#"{{"a":"a","x":{value}}}"#)).collect();
        check("-", column(cells), &entries.join(" "), note);
    }
    for code in [
        "+4930123",
        "12E3",
        "123e45",
        "10.100.200.100",
        "555 123 456",
        "inf",
        "1.",
        "1e999",
        &"9".repeat(40),
    ] {
        check("-", column(&[code]), &format!(r#"{{"a":"a","x":"{code}"}}"#), "");
    }
    check("-", "x\n1,5\n2,5\n3", r#"{"x":1.5} {"x":2.5} {"x":3.0}"#, "");
    check("-", "x,y\n1.234,b", r#"{"x":1.234,"y":"b"}"#, "");
    check("-", "x;y\n1.234;0,5", r#"{"x":1234,"y":0.5}"#, "was read as 1234");
    check("-", "x\ty\n1.250\tb", r#"{"x":1.25,"y":"b"}"#, "was read as 1.250");
    check("-", "x,y\n\"38,40\",b", r#"{"x":38.4,"y":"b"}"#, "was read as 38.40");
    check("-", "x,y\n10.100.200,b", r#"{"x":10100200,"y":"b"}"#, "was read as 10100200");
    check("-", "x\n1.5\n\"\"\n2.5", r#"{"x":1.5} {"x":null} {"x":2.5}"#, "");
    check("-", "x,y\n1,2\n,\n3,4", r#"{"x":1,"y":2} {"x":3,"y":4}"#, "were left out: 1");
    check("-", "x\r\r\na\r\r\nb\r\r\n", r#"{"x":"a"} {"x":"b"}"#, "");
    check("-", "x,y1\n\na,b\nc,d", r#"{"x":"a","y1":"b"} {"x":"c","y1":"d"}"#, "");
    check("- --decimal comma", "x;y\n1,234;b", r#"{"x":1.234,"y":"b"}"#, "");
    check("- --text x", "x,y\n1.10,b", r#"{"x":"1.10","y":"b"}"#, "");
    check(
        "-",
        "x,y\nb,1\nTotal,1",
        r#"{"x":"b","y":1} {"x":"Total","y":1}"#,
        "line 3 looks like a total",
    );
    check("-", ",x\n0,b", r#"{"column1":0,"x":"b"}"#, "has no name");
    check("a.tsv", "x\ty\n\"Doc\" Brown\tb", r#"{"x":"\"Doc\" Brown","y":"b"}"#, "");
}

#[test]
fn a_table_that_is_unclear_is_refused_with_the_cause() {
    for (file, cause) in [
        ("x;y\na;1.234", "line 2: `1.234` in the column `y` could have a fraction"),
        ("x,y\na,\"1,234\"", "--decimal point"),
        ("x;y, in kg\na;1,5", "separated by `,` or by `;`"),
        ("1,Ada\n2,Bob", "line 1 seems to be data"),
        ("Sale,,Sum,\nn,who,net,tax\n1,a,2,3", "several columns have no name"),
        ("x,y\n1,a\0b", "line 2: it has a NUL"),
        ("x,y\n\"38,40\",19.990", "`19.990` in the column `y` could have a fraction"),
        ("Names\n\nname\nAda", "could be a title"),
        ("x,y,x\n1,2,3", "two columns are called `x`"),
        ("x,y\n1,2\n3,4\n\n5,6,7", "line 5: the row has 3 cells"),
        ("x,y\r1,2\r3,4\rThe end", "line 4: the row has 1 cells"),
        ("x,y\n1,\"a\nb\"\n2,\"open\n3,c\n", "line 4: a quote is not closed"),
        ("x,y\n1,\"a\"b\n", "line 2: a quote"),
        ("PK\u{3}\u{4}", "save it as CSV"),
    ] {
        refuse("-", file, cause);
    }
    let russian = encoding_rs::WINDOWS_1251.encode("x,y\n1,Привет из Москвы\n").0;
    refuse("-", &russian, "--encoding windows-1251 reads `Привет из Москвы`");
    check("- --encoding cp1251", &russian, r#"{"x":1,"y":"Привет из Москвы"}"#, "");
    refuse("-", b"x,y\n1,Zo\xc3\xab\n2,Zo\xeb\n", "line 3: it is not text in UTF-8");
}
