//! The bounds on what defaults may stand for. Those on a schema's text are in `grammar`.

use serde_json::{Value, json};
use weir_schema::{Type, json_to_row};

use crate::{assert_says, row, ty};

#[test]
fn defaults_may_come_to_256_kib() {
    // A list has 8 bytes for its length.
    let schema = |bytes: usize| format!("{{a: list<u64> = [{}0]}}", "0,".repeat(bytes / 8 - 2));
    assert_eq!(row(&ty(&schema(256 << 10)), &json!({})).len(), 256 << 10);
    assert_says(schema((256 << 10) + 8).parse::<Type>().unwrap_err(), "the defaults pass the limit of 262144");
}

#[test]
fn a_row_made_from_json_may_have_256_mib() {
    // Each empty object stands for 128 KiB, and the list and the last string have 8 bytes each for their lengths.
    let list = ty(&format!("list<{{a: string = \"{}\"}}>", "x".repeat((128 << 10) - 8)));
    let with_extra = |bytes: usize| {
        let last = json!({"a": "x".repeat((128 << 10) - 16 + bytes)});
        Value::Array([vec![json!({}); 2047], vec![last]].concat())
    };
    let mut out = Vec::new();
    json_to_row(&list, &with_extra(0), &mut out).unwrap();
    assert_eq!(out.len(), 256 << 20);
    out.clear();
    assert_says(json_to_row(&list, &with_extra(1), &mut out).unwrap_err(), "the limit of 268435456 bytes");
    assert!(out.is_empty());
}
