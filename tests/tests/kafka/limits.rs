//! The limits in which the broker has a part, at them and past them.

use std::io::read_to_string;

use serde_json::json;
use weir_tests::Listener;

use crate::job::{Job, TO_END, reading, sums};

#[test]
fn a_message_that_is_written_may_have_a_million_bytes() {
    let (job, id) = (Job::new("million", 1, "", ""), "x".repeat(499_927));
    assert_eq!(id.len() + sums(&[(&id, 10)]).trim().len() + 128, 1_000_000);
    let run = |level: i64| {
        job.folder.write("in.csv", format!("id,vc\n{id},{level}\n"));
        job.start(&["-i", "in.csv", "--set", &format!("checkpoint.dir=of-{level}")]).wait()
    };
    run(10).success();
    run(100).exits(1, &["999873 bytes", "the limit is 999872", "message.max.bytes"]);
    job.assert_sums(&[(&id, 10)]);
}

#[test]
fn a_value_that_is_read_may_have_16_mib() {
    let job = Job::new("value", 1, "", "");
    job.kafka.ask(json!({"do": "create", "topic": "wide", "number": 1, "configs": {"max.message.bytes": 32 << 20}}));
    let run = |bytes: usize| {
        let value = r#"{"id":"a","vc":1}"#;
        job.kafka.send("wide", [json!({"value": value.to_owned() + &" ".repeat(bytes - value.len())})]);
        job.finish(&["-i", &job.kafka.uri("wide"), "-o", "-", "--set", &format!("checkpoint.dir=at-{bytes}")])
    };
    assert_eq!(run(16 << 20).success().stdout, sums(&[("a", 1)]));
    run((16 << 20) + 1).exits(1, &["offset 1", "the limit is 16777216", "max-record"]);
}

#[test]
fn fetching_rests_16_mib_ahead() {
    let (job, sink) = (Job::new("ahead", 1, "client = { debug = 'fetch' }", ""), Listener::default());
    let id = "x".repeat(250_000);
    (0..12).for_each(|_| job.send(vec![json!({"value": reading(&id, 1)["value"]}); 20]));
    let mut process = job.start(&[&["-o", &sink.uri()][..], &TO_END].concat());
    let unread = sink.accept();
    process.until_it_says("queued.max.messages.kbytes exceeded");
    assert!(read_to_string(unread).unwrap() == sums(&[(&*id, 1); 240]));
    let log = process.wait().success().stderr;
    // Such a line has "(3/100000 msgs, 732/16384 kb queued". A fetch brings at most 1 MiB of a partition.
    for line in log.lines().filter(|line| line.contains("kbytes exceeded")) {
        let (queued, limit) = line.split_once(" msgs, ").unwrap().1.split_once('/').unwrap();
        assert!(limit.starts_with("16384 kb") && queued.parse::<u32>().unwrap() <= 17 << 10, "{line}");
    }
}

#[test]
fn a_transaction_may_last_60_seconds_or_as_long_as_the_broker_allows() {
    let job = Job::new("duration", 1, "", "");
    let run = |millis: u32| {
        let timeout = format!("sink.output.client.transaction.timeout.ms={millis}");
        job.finish(&["--set", &timeout, "--set", &format!("checkpoint.dir=for-{millis}")])
    };
    job.finish(&[]).success();
    run(900_000).success();
    assert_eq!(job.kafka.ask(json!({"do": "timeouts", "prefix": "weir.duration."})), json!([60_000, 900_000]));
    run(900_001).exits(2, &["above the broker's `transaction.max.timeout.ms`"]);
}
