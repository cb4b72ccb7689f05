//! Watermarks, timers, windows, TTL, joins and broadcast, with real readers and clocks.

use std::io::{BufRead, BufReader};
use std::time::Duration;

use serde_json::{Value, json};
use weir_tests::{Listener, assert_same_by_key, json_lines, sensors};

use crate::rig::{FOLLOW, SAVING, Shell, assert_same, grouped, numbers, pieces, printed, send, sorted, stop};

const SESSION_MEAN: &str = "run @examples/rust/session-mean";

fn session(id: &str, start: i64, end: i64, count: i64) -> Value {
    json!({"id": id, "start": start * 1000, "end": end * 1000, "count": count, "mean": 1.0})
}

/// `session-mean` over the sources `one` and `two`, with late records on standard output too.
fn two_sources(one: &str, two: &str, settings: &str) -> Shell {
    let time = format!("format = 'csv', event-time = {{ field = 'ts', unit = 's', max-delay = '3s'{settings} }}");
    Shell::with_job(&format!(
        "source.one = {{ uri = '{one}', {time} }}
         source.two = {{ uri = '{two}', {time} }}
         function.main = {{ module = '@examples/rust/session-mean', from = ['one', 'two'], key-by = 'id' }}
         sink.output = {{ from = ['main', 'main.late'], uri = '-' }}"
    ))
}

#[test]
fn a_stop_and_a_rescale_fire_no_window() {
    let shell = Shell::default();
    shell.write("in.csv", "id,ts,vc\n");
    let run = format!("{SESSION_MEAN} -i in.csv -o out {SAVING}");
    for (records, (parallelism, row)) in (1..).zip([(1, "a,100,1\n"), (3, "a,105,1\n"), (2, "a,110,1\n")]) {
        shell.append("in.csv", row);
        let mut job = shell.spawn(&format!("{run} {FOLLOW} -p {parallelism}"));
        shell.until_saved(&mut job, row, |saved| saved[0]["counts"]["input"]["records_in"] == records);
        stop(job);
        assert_eq!(shell.output("out"), "");
    }
    shell.stdout(&run);
    assert_eq!(json_lines(&shell.output("out")), [session("a", 100, 120, 3)]);

    // The checkpoint has the last real watermark, by which one of these is late, and not the end of time.
    shell.append("in.csv", "a,50,1\na,200,1\n");
    shell.weir(&run).exits(0, &["1 late record"]);
    assert_eq!(json_lines(&shell.output("out"))[1..], [session("a", 200, 210, 1)]);
}

#[test]
fn a_file_whose_turn_has_not_come_holds_the_watermark() {
    let shell = Shell::default();
    let early = sensors(9, 200, 100).replace("sensor", "early");
    shell.write("data/1.csv", sensors(8, 60_000, 100)).write("data/2.csv", early);
    let apart = ["1", "2"].map(|file| shell.stdout(&format!("{SESSION_MEAN} -i data/{file}.csv"))).concat();
    assert_same_by_key(&shell.stdout(&format!("{SESSION_MEAN} -i data -p 2")), &apart);
}

#[test]
fn a_source_that_has_not_spoken_holds_the_watermark() {
    let listener = Listener::default();
    let shell = two_sources("in.csv", &listener.uri(), "");
    shell.write("in.csv", "id,ts,vc\na,100,1\na,900,1\n");
    let mut job = shell.spawn(&format!("run job.toml -p 2 {SAVING}"));
    let mut socket = listener.accept();
    shell.until_saved(&mut job, "the file is read", |saved| saved[0]["counts"]["one"]["records_in"] == 2);
    send(&mut socket, "id,ts,vc\na,105,1\nb,200,1\n");
    assert_eq!(printed(&mut job, 1), [session("a", 100, 115, 2)]);
    stop(job);
}

#[test]
fn an_idle_source_is_left_out_and_what_it_says_too_late_goes_to_the_side_output() {
    let listener = Listener::default();
    let shell = two_sources("in.csv", &listener.uri(), ", idle-after = '50ms'");
    shell.write("in.csv", "id,ts,vc\na,100,1\na,900,1\n");
    let mut job = shell.spawn("run job.toml -p 2 --set source.one.follow=true");
    let mut socket = listener.accept();
    assert_eq!(printed(&mut job, 1), [session("a", 100, 110, 1)]);
    send(&mut socket, "id,ts,vc\na,105,7\n");
    assert_eq!(printed(&mut job, 2)[1]["vc"], 7);
    send(&mut socket, "b,2000,1\n");
    assert_eq!(printed(&mut job, 3)[2], session("a", 900, 910, 1));
    stop(job).exits(0, &["1 late record"]);
}

#[test]
fn a_source_that_waits_for_a_slow_sink_is_not_idle() {
    const ROWS: usize = 60_000;
    let listener = Listener::default();
    let shell = two_sources("fast.csv", "slow.csv", ", idle-after = '100ms'");
    // Time passes ten times as fast in one file, so it would make the other's records late. Their copies are wide
    // enough to fill the socket long before the files end.
    let header = format!("id,ts,vc,{}", "wide".repeat(40));
    for (file, keys) in [("fast.csv", 100), ("slow.csv", 1000)] {
        shell.write(file, sensors(10, ROWS, keys).replace('\n', ",x\n").replacen("id,ts,vc,x", &header, 1));
    }
    let mut job = shell.spawn(&format!(
        "run job.toml -o out --set source.one.follow=true --set source.two.follow=true --report report.json \
         --set sink.copy.from=one,two --set sink.copy.uri={}",
        listener.uri()
    ));
    let mut copies = BufReader::new(listener.accept()).lines();
    for _ in 0..4 {
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(copies.by_ref().take(ROWS / 2).map(Result::unwrap).count(), ROWS / 2);
    }
    assert!(!job.has_ended());
    stop(job);
    assert_eq!(numbers(&[shell.report()], "late"), [0]);
}

#[test]
fn timers_without_end_hold_up_neither_checkpoints_nor_a_stop() {
    const KEYS: usize = 40_000;
    let input: String = (0..KEYS).map(|key| format!("{key},0,0\n")).collect();
    let shell = Shell::with_function("$cases", "Avalanche", &format!("id,ts,vc\n{input}"));
    let run = format!("run job.toml -o out {SAVING} --set function.main.config.endless");
    let mut job = shell.spawn(&format!("{run}=true"));
    shell.until_committed(&mut job, "out", 1);
    stop(job);
    shell.stdout(&format!("{run}=false -p 2"));
    let fired = grouped(&json_lines(&shell.output("out")), &["id"]);
    assert_eq!(fired.len(), KEYS);
    assert!(fired.values().all(|timers| numbers(timers, "time").into_iter().eq(0..timers.len() as i64)));
}

#[test]
fn a_processing_timer_fires_with_no_input_and_outlasts_a_stop() {
    let shell = Shell::with_function("$cases", "Reminder", "id,ts,vc\nsoon,0,50\nlater,0,86400000\n");
    let mut job = shell.spawn(&format!("run job.toml {FOLLOW} --set checkpoint.dir=ck --set checkpoint.interval=1h"));
    let fired = printed(&mut job, 1);
    assert!(fired[0]["id"] == "soon" && numbers(&fired, "now") >= numbers(&fired, "time"), "{fired:?}");
    assert_eq!(json_lines(&stop(job).stdout), fired);

    let ended =
        shell.weir("run job.toml --set checkpoint.dir=ck").exits(0, &["warning:", "wall clock", "did not fire"]);
    assert_eq!(ended.stdout, "");

    // Rather than wait for the other, move it into the past.
    let mut saved = shell.records("state export ck");
    saved.iter_mut().filter(|line| line["entry"] == "timer").for_each(|timer| timer["time"] = 1.into());
    shell.write("state.jsonl", saved.iter().map(|line| format!("{line}\n")).collect::<String>());
    shell.stdout("state import state.jsonl point");
    let mut job = shell.spawn(&format!("run job.toml {FOLLOW} --from point -p 3 --set state.backend=rocksdb"));
    assert_eq!(printed(&mut job, 1)[0]["id"], "later");
    assert_eq!(stop(job).stdout.lines().count(), 1);
}

#[test]
fn a_level_expires_five_seconds_after_it_was_written() {
    let shell = Shell::default();
    shell.write("in.csv", "id,vc\nold,1\nnew,2\n");
    let run = "run @examples/rust/level-ttl -i in.csv";
    shell.stdout(&format!("{run} {SAVING}"));
    // Rather than wait, move one stamp back by the TTL, and the other out of reach.
    let mut saved = shell.records("state export ck");
    for line in saved.iter_mut().filter(|line| line["entry"] == "keyed") {
        line["stamp"] = (line["stamp"].as_i64().unwrap() + if line["key"] == "old" { -5000 } else { 3_600_000 }).into();
    }
    shell.write("state.jsonl", saved.iter().map(|line| format!("{line}\n")).collect::<String>());
    shell.stdout("state import state.jsonl point");
    shell.append("in.csv", "old,3\nnew,4\n");
    for backend in ["memory", "rocksdb"] {
        assert_eq!(
            shell.records(&format!("{run} --from point --set state.backend={backend}")),
            [json!({"id": "old", "previous": null, "current": 3}), json!({"id": "new", "previous": 2, "current": 4})]
        );
    }
}

#[test]
fn windows_are_right_before_1970_and_far_from_it() {
    const FAR: i64 = (1 << 62) / 1000 - 1;
    let shell = Shell::default();
    shell.write("in.csv", format!("id,ts,vc\na,{},1\nb,-15,1\nb,-5,1\nc,{FAR},1\n", -FAR));
    let expected = [session("a", -FAR, 10 - FAR, 1), session("b", -15, 5, 2), session("c", FAR, FAR + 10, 1)];
    assert_eq!(shell.records(&format!("{SESSION_MEAN} -i in.csv")), expected);
    shell.write("in.csv", "id,ts,vc\na,-1,1\n");
    let expected = [-60, -40, -20].map(|start| session("a", start, start + 60, 1));
    assert_eq!(shell.records("run @examples/rust/sliding-mean -i in.csv"), expected);
}

#[test]
fn the_summary_says_when_time_looks_wrong() {
    let shell = Shell::default();
    shell.write("seconds.csv", sensors(11, 50, 3)).write("millis.csv", "id,ts,vc\na,1700000000000,1\n");
    for (flags, text) in [("-i seconds.csv --set source.input.event-time.unit=ms", "1970"), ("-i millis.csv", "9999")] {
        shell.weir(&format!("{SESSION_MEAN} {flags}")).exits(0, &["warning:", "`event-time.unit` looks wrong", text]);
    }
    for date in ["20240131", "20240131213000"] {
        shell.write("dates.csv", format!("id,ts,vc\na,{date},1\n"));
        let line = format!("{SESSION_MEAN} -i dates.csv --set source.input.event-time.unit=ms");
        shell.weir(&line).exits(0, &["warning:", date, "`event-time.pattern`"]);
    }
    shell.write("small.csv", "id,ts,vc\na,1,1\na,60,1\n");
    let mut job =
        shell.spawn(&format!("{SESSION_MEAN} -i small.csv --set source.input.event-time.unit=ms {SAVING} {FOLLOW}"));
    shell.until_saved(&mut job, "all is read", |saved| saved[0]["counts"]["input"]["records_in"] == 2);
    stop(job).exits(0, &["warning:", "no window fired", "59 ms", "`event-time.unit` looks wrong"]);

    let backwards = pieces(&sensors(12, 100_000, 100), 100_001).into_iter().skip(1).rev();
    shell.write("backwards.csv", format!("id,ts,vc\n{}", backwards.collect::<String>()));
    shell
        .weir(&format!("{SESSION_MEAN} -i backwards.csv"))
        .exits(0, &["warning:", "most records were late", "max-delay"]);
}

#[test]
fn a_join_matches_in_either_order_and_times_out_to_a_side_output() {
    for parallelism in [1, 3] {
        let shell = Shell::default();
        let paid = shell
            .records(&format!("run @examples/rust/order-payment -p {parallelism} --set sink.unmatched.uri=rest.csv"));
        let expected = [("A-1", 19.9, "card"), ("A-4", 42.0, "transfer")]
            .map(|(order, amount, method)| json!({"order": order, "amount": amount, "method": method}));
        assert_same(&paid, &expected, &["order"], "paid");
        assert_eq!(
            sorted(shell.output("rest.csv").lines()),
            ["A-2,payment", "A-3,order", "A-3,payment", "A-9,order", "order,missing"]
        );
    }
}

#[test]
fn a_sensor_that_goes_quiet_is_reported_while_the_job_runs() {
    let shell = Shell::default();
    let mut job = shell.spawn("run @examples/rust/silent-sensor -i - -p 2");
    job.type_in("id,ts,vc\nquiet,1700000000,1\nbusy,1700000010,1\nbusy,1700000020,1\n");
    assert_eq!(printed(&mut job, 1), [json!({"id": "quiet", "since": "2023-11-14T22:13:20Z"})]);
    assert_eq!(stop(job).stdout.lines().count(), 1);
}

#[test]
fn a_second_socket_changes_the_threshold_in_every_subtask_and_for_good() {
    let (shell, levels, rules) = (Shell::default(), Listener::default(), Listener::default());
    let run = format!(
        "run @examples/rust/dynamic-threshold/sockets.toml {SAVING} -i {} --set source.thresholds.uri={}",
        levels.uri(),
        rules.uri()
    );
    let readings: String = (0..20).map(|key| format!("key{key},1,25\n")).collect();
    let alerts = |count: i64| -> Vec<_> {
        (0..20).map(|key| json!({"id": format!("key{key}"), "level": 25, "threshold": 20, "alerts": count})).collect()
    };

    let mut job = shell.spawn(&run);
    let mut sockets = (levels.accept(), rules.accept());
    send(&mut sockets.0, &readings);
    shell.until_saved(&mut job, "all is read", |saved| saved[0]["counts"]["input"]["records_in"] == 20);
    send(&mut sockets.1, "20\n");
    shell.until_saved(&mut job, "the rule is saved", |saved| saved.iter().any(|line| line["state"] == "rules"));
    send(&mut sockets.0, &readings);
    assert_same(&printed(&mut job, 20), &alerts(1), &["id"], "after the rule");
    stop(job);

    let mut job = shell.spawn(&format!("{run} -p 5"));
    let mut sockets = (levels.accept(), rules.accept());
    send(&mut sockets.0, &readings);
    assert_same(&printed(&mut job, 20), &alerts(2), &["id"], "after a rescale");
    stop(job);
}
