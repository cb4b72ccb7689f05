//! How long a command waits for a job that does not get on. The cases sleep, so they run side by side.

use std::io::Read;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use weir_tests::{Listener, Process, Signal};

use crate::rig::{FOLLOW, Shell, stop};

const RARELY: &str = "--set checkpoint.dir=ck --set checkpoint.interval=1h";
const CHECKPOINT: &str = "stopped at checkpoint";

#[test]
fn a_stop_waits_10_s_and_a_test_30_s() {
    scope(|scope| {
        for is_for_good in [false, true] {
            scope.spawn(move || stop_with_a_blocked_sink(is_for_good));
            scope.spawn(move || stop_with_a_blocked_function(is_for_good));
        }
        scope.spawn(|| test_an_endless_source("", 30));
        scope.spawn(|| test_an_endless_source("--timeout 2s", 2));
        scope.spawn(test_a_slow_source);
    });
}

#[track_caller]
fn assert_stops_with_no_checkpoint(job: Process) {
    let since = Instant::now();
    let stopped = stop(job).exits(0, &["without a last checkpoint", "held up for 10s"]);
    assert!(since.elapsed() >= Duration::from_secs(10) && !stopped.stderr.contains(CHECKPOINT), "{stopped:?}");
}

fn stop_with_a_blocked_sink(is_for_good: bool) {
    let shell = Shell::with_job("source.input.uri = 'in.txt'\nsink.output = { from = 'input', uri = '-' }");
    // No socket's buffer takes this line, so the sink is blocked from its first byte on.
    let (line, listener) = ("x".repeat(16 << 20) + "\n", Listener::default());
    shell.write("in.txt", &line);
    let mut job =
        shell.spawn(&format!("run job.toml -o {} --set sink.output.format=text {FOLLOW} {RARELY}", listener.uri()));
    let mut socket = listener.accept();
    socket.peek(&mut [0]).unwrap();
    if is_for_good {
        return assert_stops_with_no_checkpoint(job);
    }
    job.signal(Signal::INT);
    sleep(Duration::from_secs(1));
    assert_eq!(socket.read_to_end(&mut Vec::new()).unwrap(), line.len());
    job.wait().exits(0, &[CHECKPOINT]);
}

fn stop_with_a_blocked_function(is_for_good: bool) {
    let seconds = if is_for_good { 1000 } else { 2 };
    let shell = Shell::with_function("$cases", "doze", &format!("id,ts,vc\na,0,{seconds}\n"));
    let mut job = shell.spawn(&format!("run job.toml --set limits.call-time=1h {FOLLOW} {RARELY}"));
    job.until_it_says("dozing off");
    if is_for_good {
        return assert_stops_with_no_checkpoint(job);
    }
    assert_eq!(stop(job).exits(0, &[CHECKPOINT]).stdout.lines().count(), 1);
}

/// `weir test` of a source function that gives this many numbers, each after a pause.
fn counting(until: u64, pause_ms: u64) -> String {
    let config = "--set function.main.config";
    format!("test @examples/rust/counter-source {config}.until={until} {config}.pause_ms={pause_ms}")
}

fn test_an_endless_source(flags: &str, seconds: u64) {
    let since = Instant::now();
    let failed = Shell::default().weir(&format!("{} {flags}", counting(1_000_000, 1000)));
    failed.exits(2, &[&format!("did not end in {seconds}s"), "--timeout"]);
    assert!(since.elapsed() >= Duration::from_secs(seconds));
}

fn test_a_slow_source() {
    Shell::default().weir(&counting(4, 500)).exits(0, &["counter-source passed"]);
}
