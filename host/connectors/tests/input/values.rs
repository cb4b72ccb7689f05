//! The spellings of single values. An expected result that starts with `!` is part of a bad record's message.

use serde_json::json;
use weir_connectors::decode::TimePicker;
use weir_schema::{Packed, Type, json_to_row};

use crate::reader::*;

#[track_caller]
fn assert_outcome(records: &[String], expected: &str, of_good: impl Fn(&str) -> String, input: &str) {
    let [record] = unnumbered(records)[..] else { panic!("{input}: {records:?}") };
    match expected.strip_prefix('!') {
        Some(part) => assert!(record.starts_with("bad: ") && record.contains(part), "{input}: {record}"),
        None => assert_eq!(record, of_good(expected), "{input}"),
    }
}

/// Each case is a cell of a file with semicolons, and its value.
#[track_caller]
fn check_cells(ty: &str, settings: &str, cases: &[(&str, &str)]) {
    for (cell, expected) in cases {
        let records = read("a.csv", format!("other;v\nx;{cell}\n"), settings, &format!("{{v: {ty}}}")).unwrap();
        assert_outcome(&records, expected, |value| format!("{{\"v\":{value}}}"), cell);
    }
}

#[test]
fn integers() {
    let cases = [
        ("-9223372036854775808", "-9223372036854775808"),
        ("9223372036854775808", "!outside the range of i64"),
        ("9007199254740993.0", "9007199254740993"),
        ("1234567890123456", "1234567890123456"),
        ("+007", "7"),
        ("\"12\"", "12"),
        ("12,0", "12"),
        ("1.2E+01", "12"),
        ("1.23457E+15", "!lost its last digits"),
        ("1.7E+12", "!lost its last digits"),
        ("4E+15", "!lost its last digits"),
        ("1e9999", "!too large"),
        ("\u{2212}5", "-5"),
        ("12.5", "!not a whole number"),
        ("1,234", "!set `decimal`"),
        ("1.000", "!set `decimal`"),
        ("1,234,567", "1234567"),
        ("12,34,567", "1234567"),
        ("1\u{a0}234", "1234"),
        ("1 2", "!not a number"),
        ("1,2,3", "!not a number"),
        ("--1", "!not a number"),
        ("about 3", "!not a number"),
        ("", "!make the field optional"),
    ];
    check_cells("i64", "", &cases);
    check_cells("u64", "", &[("18446744073709551615", "18446744073709551615"), ("-1", "!outside the range")]);
    check_cells("i64", "thousands = ','", &[("1,234", "1234"), ("1,5", "!`.` as its `decimal`")]);
    check_cells("i64", "decimal = ','", &[("1.000", "1000")]);
    assert_refused(read("a.tsv", "a\tv\nx\t2.000\n", "", "{v: i64}"), &["2 bad", "set `decimal`"]);
    assert_refused(
        read("a.csv", "v\n1.000\n1.234.567\n", "", "{v: i64}"),
        &["2 bad", "`decimal`", "3 {\"v\":1234567}"],
    );
    check_cells("i64 = 9", "", &[("", "9"), ("NA", "9"), ("1", "1")]);
}

#[test]
fn floats() {
    let cases = [
        ("1.234", "1.234"),
        ("12,5", "12.5"),
        ("0,125", "0.125"),
        ("1,234", "!set `decimal`"),
        ("1.234,5", "1234.5"),
        ("1,234.5", "1234.5"),
        ("-1,5E-3", "-0.0015"),
        ("1e999", "!too large"),
        ("9007199254740993", "!more digits than a float holds"),
        ("#DIV/0!", "!not a number"),
    ];
    check_cells("f64", "", &cases);
    check_cells("f64", "decimal = ','", &[("1,234", "1.234"), ("1.234", "1234.0"), ("1.5", "!`,` as its `decimal`")]);
    let shown = read("a.csv", "a;v\nx;1,234\nx;1,5\nx;1.234\n", "", "{v: f64}");
    assert_refused(shown, &["2 {\"v\":1.234}", "4 bad", "set `decimal`"]);
}

#[test]
fn booleans_missing_values_and_the_rest() {
    check_cells(
        "bool",
        "",
        &[("TRUE", "true"), ("No", "false"), ("1", "true"), ("f", "false"), ("2", "!true or false")],
    );
    check_cells("option<f64>", "", &["", "NA", "null", "n/a", "#N/A", "NaN", "None", "\\N"].map(|cell| (cell, "null")));
    check_cells("option<string>", "", &[("", "null"), ("NA", "\"NA\"")]);
    check_cells("option<i64>", "missing = ['-999']", &[("-999", "null"), ("NA", "!not a number")]);
    check_cells("enum {Off, On(u8)}", "", &[("off", "\"Off\""), ("{\"On\":1}", "{\"On\":1}"), ("Of", "!mean `Off`")]);
    check_cells("bytes", "", &[("AQI=", "\"AQI=\""), ("?", "!base64")]);
    check_cells("list<i8>", "", &[("[1, 2]", "[1,2]"), ("[1, 200]", "!item 2"), ("1 2", "!should be JSON")]);
    check_cells("json", "", &[("{\"a\": 1}", "{\"a\":1}"), ("plain", "\"plain\"")]);
}

#[test]
fn dates() {
    let (day, time) = ("\"2024-01-31T00:00:00Z\"", "\"2024-01-31T21:30:00Z\"");
    let days = ["2024-01-31", "2024/01/31", "31/01/2024", "1/31/2024", "31.01.2024", "31 Jan 2024", "January 31, 2024"];
    check_cells("timestamp", "", &days.map(|cell| (cell, day)));
    let times = [
        "2024-01-31T21:30:00Z",
        "2024-01-31 21:30",
        "2024-01-31T21:30:00.000",
        "2024-02-01T03:00:00+05:30",
        "2024-01-31 22:30:00 +0100",
        "2024-01-31 21:30:00 UTC",
        "1/31/2024 9:30 PM",
        "Wed, 31 Jan 2024 21:30:00 GMT",
    ];
    check_cells("timestamp", "", &times.map(|cell| (cell, time)));
    let refused = [
        ("01/02/2024", "!set `date-order`"),
        ("31/01/24", "!set `date-order`"),
        ("2024-02-30", "!no day of the calendar"),
        ("Wed Jan 31 21:30:00 2024", "!with a `pattern`"),
        ("45322", "!no known unit"),
        ("2024-01-31 21:30 EST", "!not a date"),
    ];
    check_cells("timestamp", "", &refused);
    check_cells(
        "timestamp",
        "date-order = 'dmy'",
        &[("1/2/24", "\"2024-02-01T00:00:00Z\""), ("1/31/2024", "!calendar")],
    );
    check_cells("timestamp", "zone = 'Europe/Paris'", &[("2024-01-31 22:30", time), ("2024-10-27 02:30", "!twice")]);
}

#[test]
fn json_values_of_every_type() {
    let cases = [
        ("u64", "18446744073709551615", "18446744073709551615"),
        ("i64", "12.0", "12"),
        ("i64", "1.000", "1"),
        ("i64", "[1]", "!expected a value of type `i64`"),
        ("f64", "0.1", "0.1"),
        ("string", "12345678901234567890123", "\"12345678901234567890123\""),
        ("option<string>", "\"\"", "\"\""),
        ("option<i8>", "\"NA\"", "null"),
        ("option<option<i8>>", "[null]", "[null]"),
        ("map<u8, list<bool>>", "{\"1\": [true]}", "{\"1\":[true]}"),
        ("map<(u8, u8), u8>", "[[[1, 2], 3]]", "[[[1,2],3]]"),
        ("(u8, string)", "[1]", "!expected 2 items"),
        ("{a: u8, b: u8 = 2, c: option<u8>}", "{\"z\": [], \"a\": 1}", "{\"a\":1,\"b\":2,\"c\":null}"),
        ("list<{a: u8}>", "[{\"a\": 1}, {\"a\": -1}]", "!field `v`: item 2: field `a`: \"-1\" is outside"),
        ("enum {A, B({n: u8})}", "{\"B\": {\"n\": 1}}", "{\"B\":{\"n\":1}}"),
        ("enum {A, B(u8)}", "{\"A\": null, \"B\": 1}", "!one variant"),
        ("json", "NaN", "!not JSON"),
    ];
    for (ty, value, expected) in cases {
        let records = read("a.jsonl", format!("{{\"v\": {value}}}"), "", &format!("{{v: {ty}}}")).unwrap();
        assert_outcome(&records, expected, |value| format!("{{\"v\":{value}}}"), value);
    }
}

#[test]
fn event_times_also_before_1970_and_near_the_ends_of_i64() {
    let cases = [
        ("unit = 's'", "1700000000", "1700000000000"),
        ("unit = 's'", "1700000000.1239", "1700000000123"),
        ("unit = 's'", "-0.0001", "-1"),
        ("unit = 'us'", "-1", "-1"),
        ("unit = 'µs'", "-1000", "-1"),
        ("unit = 'ns'", "9223372036854775807", "9223372036854"),
        ("unit = 'ms'", "4611686018427387904", "4611686018427387904"),
        ("unit = 'ms'", "4611686018427387905", "!too far from 1970"),
        ("unit = 'ms'", "-4611686018427387904", "-4611686018427387904"),
        ("unit = 'ms'", "-4611686018427387905", "!too far from 1970"),
        ("unit = 'ms'", "-9223372036854775808", "!too far from 1970"),
        ("unit = 's'", "9999999999999999", "!too far from 1970"),
        ("unit = 's'", "", "!no timestamp: column `ts`: the value is missing"),
        ("unit = 's'", "soon", "!no timestamp: column `ts`: \"soon\""),
        ("max-delay = '1s'", "5", "5"),
        ("max-delay = '1s'", "1969-12-31T23:59:59.9995Z", "-1"),
        ("pattern = '%d%m%Y %H', zone = '+01:00'", "01011970 02", "3600000"),
        ("pattern = '%Y%m%d'", "19700102", "86400000"),
        ("pattern = '%d/%b/%Y:%T %z'", "01/Jan/1970:00:00:01 -0100", "3601000"),
        ("pattern = '%d/%m/%Y'", "01/02/24", "!`%y`"),
        ("pattern = '%d/%m/%y'", "02/01/70", "86400000"),
        ("pattern = '%d/%m/%Y'", "01/02/0024", "-61407158400000"),
        ("unit = 's'", "1.70674E+09", "!lost its last digits"),
        ("unit = 's'", "1.706740001E+09", "1706740001000"),
        ("pattern = '%Y%m%d'", "x", "!does not fit the `pattern`"),
    ];
    for (settings, cell, expected) in cases {
        let settings = format!("event-time = {{ field = 'ts', {settings} }}");
        let records = read("a.csv", format!("sensor_id,ts\nsensor_01,{cell}\n"), &settings, "{}").unwrap();
        assert_outcome(&records, expected, |time| format!("{{}} at {time}"), cell);
    }
    let both = read("a.csv", "ts\n1\n", "event-time = { field = 'ts', unit = 's' }", "{ts: timestamp}");
    assert_eq!(both.unwrap(), [r#"2 {"ts":"1970-01-01T00:00:01Z"} at 1000"#]);
}

#[test]
fn event_times_of_rows_that_a_function_made() {
    let cases = [
        ("{id: string, a: {ts: i32}}", "a.ts", json!({"id": "x", "a": {"ts": -2}}), "-2000"),
        ("{ts: timestamp}", "ts", json!({"ts": -1}), "-1"),
        ("{ts: f64}", "ts", json!({"ts": 1.1}), "1100"),
        ("string", "ts", json!("1970-01-01T00:00:01Z"), "1000"),
        ("{ts: u64}", "ts", json!({"ts": u64::MAX}), "too far from 1970"),
        ("{ts: option<i64>}", "ts", json!({"ts": null}), "is missing"),
        ("{tss: i64}", "ts", json!({"tss": 1}), "did you mean `tss`"),
        ("{ts: bool}", "ts", json!({"ts": true}), "of type `bool`"),
    ];
    for (ty, field, value, expected) in cases {
        let step = Setup::new("-", &format!("event-time = {{ field = '{field}', unit = 's' }}"), ty).step;
        let (ty, mut row, mut times) = (ty.parse::<Type>().unwrap(), Vec::new(), Vec::new());
        json_to_row(&ty, &value, &mut row).unwrap();
        let picker = TimePicker::new(&ty, &step.event_time.unwrap());
        match picker.and_then(|picker| picker.pick_all(&Packed::from_iter([row]), &mut times)) {
            Ok(()) => assert_eq!(times, [expected.parse::<i64>().unwrap()]),
            Err(error) => assert!(error.to_string().contains(expected), "{error}"),
        }
    }
}
