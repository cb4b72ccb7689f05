//! The text of schemas.

use weir_schema::{Type, nearest, printable};

use crate::{assert_says, ty};

#[test]
fn a_schema_prints_in_one_way() {
    for (text, printed) in [
        (" map < string,\n list<u8> > ", "map<string, list<u8>>"),
        ("{a:i64=10,\"b c\":string=\"}\",\"d\":(),}", "{a: i64 = 10, \"b c\": string = \"}\", d: ()}"),
        ("enum{Off,On(f64),\"1\"}", "enum {Off, On(f64), \"1\"}"),
        ("{list: {x: bool} = {\"x\": true}}", "{list: {x: bool} = {\"x\":true}}"),
        ("(i8,)", "(i8)"),
        ("map<string, ()>", "map<string, ()>"),
    ] {
        assert_eq!(ty(text).to_string(), printed);
        assert_eq!(serde_json::from_value::<Type>(printed.into()).unwrap(), ty(text));
    }
}

#[test]
fn a_wrong_schema_is_refused_with_its_place() {
    for (text, expected) in [
        ("", "(the end): expected a type"),
        ("{a: strng}", "byte 4 (`strng}`): there is no type `strng`; did you mean `string`?"),
        ("list<i64", "expected `>`"),
        ("map<i64>", "expected `,`"),
        ("{a: i64 b: i64}", "expected `,` or `}`"),
        ("{a: i64, a: bool}", "`a` comes twice"),
        ("{1a: i64}", "expected a name"),
        ("{a: u8 = 256}", "the default of `a` does not fit"),
        ("{a: u8 = }", "expected a default"),
        ("enum {}", "at least one variant"),
        ("i64 i64", "expected the end"),
        ("list<()>", "must hold something"),
        ("map<{}, ((), {})>", "must hold something"),
        ("\u{1b}[2J", "\\u{1b}[2J"),
    ] {
        assert_says(text.parse::<Type>().unwrap_err(), expected);
    }
}

#[test]
fn each_limit_holds_at_it_and_refuses_past_it() {
    type Make = fn(usize) -> String;
    let limits: [(usize, Make); 4] = [
        (32, |depth| format!("{}u8{}", "list<".repeat(depth - 1), ">".repeat(depth - 1))),
        (4096, |types| format!("enum {{{}}}", (1..types).map(|n| format!("V{n}")).collect::<Vec<_>>().join(","))),
        (4096, |types| format!("({})", "u8,".repeat(types - 1))),
        (256 << 10, |bytes| format!("{{{}: u8}}", "a".repeat(bytes - 6))),
    ];
    for (limit, make) in limits {
        assert!(make(limit).parse::<Type>().is_ok());
        assert_says(make(limit + 1).parse::<Type>().unwrap_err(), &format!("limit of {limit}"));
    }
}

#[test]
fn defaults_cannot_multiply_without_bound() {
    let nest = |inner, _| format!("{{a: list<{inner}> = [{{}},{{}},{{}},{{}}]}}");
    let bomb = (0..14).fold("{a: u64 = 0}".to_owned(), nest);
    assert_says(bomb.parse::<Type>().unwrap_err(), "the defaults pass the limit");
}

#[test]
fn the_nearest_name_is_a_likely_slip() {
    let names = ["id", "level", "key-by", "parallelism"];
    for (name, near) in [
        ("ID", Some("id")),
        ("idd", Some("id")),
        ("levle", Some("level")),
        ("key_by", Some("key-by")),
        ("parallel", Some("parallelism")),
        ("ts", None),
        ("colour", None),
        ("", None),
    ] {
        assert_eq!(nearest(name, names), near, "{name}");
    }
}

#[test]
fn printable_text_is_one_bounded_line() {
    assert_eq!(printable("a\n\u{1b}[0m\u{202e}é", 20), "a\\n\\u{1b}[0m\\u{202e}é");
    assert_eq!(printable("水位計", 3), "水位計");
    assert_eq!(printable("水位計", 2), "水位…");
}
