//! The bounds on a job file, each at it and past it, and the defaults of those that it sets.

use std::time::Duration;

use weir_job::{JobFile, Limits, Overrides};

use crate::{SMALL, assert_says, parse, parse_with, small_with};

#[track_caller]
fn check(limit: usize, expected: &str, make: impl Fn(usize) -> String) {
    parse(&make(limit)).unwrap();
    assert_says(parse(&make(limit + 1)).unwrap_err(), expected);
}

#[test]
fn the_file_may_have_1_mib() {
    let text = |bytes: usize| small_with("", &"#".repeat(bytes - SMALL.len() - 1));
    check(1 << 20, "at most 1048576 bytes", text);

    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |bytes: usize| {
        std::fs::write(file.path(), text(bytes)).unwrap();
        JobFile::read(file.path(), &Overrides::default())
    };
    assert_eq!(read(1 << 20).unwrap().job.sinks.len(), 1);
    assert_says(read((1 << 20) + 1).unwrap_err(), "at most 1048576 bytes");
}

#[test]
fn the_graph_holds_at_each_limit_and_is_refused_past_it() {
    check(256, "at most 256 steps", |steps| {
        let step = |n: usize| format!("[function.f{n}]\nmodule = '.'\nfrom = 'f{}'\n", n + 1);
        (1..steps).map(step).collect::<String>() + &format!("[source.f{steps}]\nuri = '-'")
    });
    check(64, "1 to 64 inputs", |inputs| SMALL.replace("\"main\"", &format!("[{}]", "'main',".repeat(inputs))));
    check(16, "1 to 16 fields", |fields| {
        small_with("[function.main]", &format!("key-by = [{}]", "'a',".repeat(fields)))
    });
    check(64, "use up to 64 of", |bytes| small_with("", &format!("name = '{}'", "a".repeat(bytes))));
    check(1 << 30, "at most 1GiB", |bytes| small_with("", &format!("limits.output = {bytes}")));
    for step in ["input", "main", "output"] {
        check(64, "use up to 64 of", |bytes| SMALL.replace(step, &"a".repeat(bytes)));
    }
}

#[test]
fn a_value_holds_at_its_limit_and_is_refused_past_it() {
    check(32_768, "from 1 to 32768", |count| small_with("", &format!("key-groups = {count}")));
    check(32_768, "from 1 to 32768", |count| small_with("", &format!("key-groups = 32768\nparallelism = {count}")));
    check(10_000, "from 1 to 10000", |count| small_with("", &format!("checkpoint.keep = {count}")));
    check(249, "up to 249", |bytes| SMALL.replace("in.csv", &format!("kafka://h:1/{}", "t".repeat(bytes))));
    check(256 << 20, "at most 256MiB", |bytes| small_with("[source.input]", &format!("max-record = {bytes}")));
    check(36_500 * 86_400, "100 years", |seconds| small_with("", &format!("checkpoint.interval = '{seconds}s'")));
    check(1 << 60, "at most 1EiB", |bytes| small_with("", &format!("state.max-size = {bytes}")));
    check(4_294_967_295, "from 0 to 4294967295", |count| small_with("", &format!("limits.timers = {count}")));
}

#[test]
fn the_limits_that_a_job_sets_have_their_defaults() {
    let expected = Limits {
        memory: 256 << 20,
        tables: 1_000_000,
        stack: 1 << 20,
        handles: 1024,
        log_lines: 1000,
        call_time: Duration::from_secs(10),
        output: 64 << 20,
        state_writes: 64 << 20,
        state_reads: 256 << 20,
        timers: 1_000_000,
        record: 16 << 20,
        operator_state: 64 << 20,
        union_list: 16 << 20,
        module: 64 << 20,
    };
    let job = parse(SMALL).unwrap().job;
    assert_eq!((job.limits, job.state.memory, job.state.max_size), (expected, 256 << 20, None));
    assert_eq!(parse(&small_with("", "state.memory = '1GiB'")).unwrap().job.state.memory, 1 << 30);
}

#[test]
fn the_key_of_an_override_may_have_32_parts() {
    let set = |parts: usize| {
        let assignment = format!("function.main.config{}=1", ".a".repeat(parts - 3));
        parse_with(SMALL, &Overrides { set: vec![assignment], ..Overrides::default() })
    };
    set(32).unwrap();
    assert_says(set(33).unwrap_err(), "at most 32 parts");
}
