//! How long a new version is tried, and on how much: in its trial, and by `weir update --try`.

use std::io::Write;

use weir_tests::{Listener, Server, eventually};

use crate::sums::Sums;

#[test]
fn a_trial_lasts_one_interval_but_no_more_than_a_second() {
    for (interval, millis) in [("300ms", 300), ("1h", 1000)] {
        let server = Server::start();
        Sums::new(&server.folder);
        let job = format!("sums.toml --set checkpoint.interval={interval}");
        server.ok(&format!("submit {job}"));
        let swap = server.json(&format!("update {job} --set function.main.export=Counted"))["checkpoint"].clone();
        // The update is answered before the status has the checkpoint that ended its trial.
        let lasted = eventually("the trial's checkpoint", || {
            let status = server.json("status sums");
            let mut since = status["checkpoints"].as_array().unwrap().iter().skip_while(|taken| taken["id"] != swap);
            let mut next = || since.next()?["timestamp"].as_i64();
            next().zip(next()).map(|(began, ended)| ended - began)
        });
        assert!(lasted >= millis, "with an interval of {interval}, it lasted {lasted} ms");
    }
}

/// Unless the machine is slow, far more than 32 MiB comes within the second.
#[test]
fn a_flood_during_a_trial_loses_and_repeats_nothing() {
    let (server, source) = (Server::start(), Listener::default());
    let mut sums = Sums::new(&server.folder);
    let settings = "--set source.input.format=csv --set source.input.columns=id,vc,wide --set checkpoint.interval=1s";
    let job = format!("sums.toml -i {} {settings}", source.uri());
    server.ok(&format!("submit {job}"));
    let (mut input, wide) = (source.accept(), format!(",{}\n", "x".repeat(256 << 10)));
    let mut update = server.begin(&format!("update {job} --set function.main.export=Counted"));
    eventually("the update", || {
        for _ in 0..16 {
            input.write_all(sums.lines(1).replace('\n', &wide).as_bytes()).unwrap();
        }
        update.has_ended().then_some(())
    });
    update.wait().success();
    sums.check(&server.folder);
}

#[test]
fn a_version_that_is_tried_may_put_out_128_mib() {
    let server = Server::start();
    let job = "name = 'copy'
               checkpoint.interval = '1h'
               source.input = { uri = 'in.txt', follow = true }
               sink.s0 = { from = 'input', uri = 's0' }";
    server.folder.write("copy.toml", job).write("in.txt", "");
    server.ok("submit copy.toml");
    let more: String = (1..8).map(|n| format!(" --set sink.s{n}.from=input --set sink.s{n}.uri=s{n}")).collect();
    let checkpoints = || server.json("status copy")["checkpoint_count"].clone();
    // One line, in and out, passes the 32 MiB of a recording and so ends it. The new version has eight sinks, and in
    // each the line counts with 14 bytes: its quotes, its length and its end.
    let try_on = |bytes: usize| {
        let before = checkpoints();
        let mut rehearsal = server.begin(&format!("update copy.toml --try --for 300s{more}"));
        rehearsal.until("the recording begins", |_| checkpoints() != before);
        server.folder.append("in.txt", "x".repeat(bytes - 14) + "\n");
        rehearsal.wait()
    };
    let compared = try_on(16 << 20).success().stdout;
    assert!(compared.contains("s0: no difference, in 1 old and 1 new") && compared.contains("s7: 1 difference"));
    try_on((16 << 20) + 1).exits(1, &["more than the 128 MiB that can be compared"]);
    assert_eq!(server.json("status copy")["phase"], "running");
}

#[test]
fn a_version_can_be_tried_at_another_parallelism() {
    let server = Server::start();
    let mut sums = Sums::new(&server.folder);
    server.ok("submit sums.toml -p 2");
    sums.feed(&server.folder, 300).check(&server.folder);
    for parallelism in [1, 5] {
        let line = format!("update sums.toml --try --for 500ms -p {parallelism} --set function.main.export=Counted");
        let compared = eventually("a recording that has input", || {
            Some(sums.feed_during(&server.folder, || server.json(&line))).filter(|compared| compared["records_in"] != 0)
        });
        let sink = &compared["sinks"][0];
        assert!(sink["new"] == compared["records_in"] && sink["differing"] == 0, "{compared}");
    }
    sums.check(&server.folder);
    assert_eq!(server.json("status sums")["parallelism"], 2);
}
