//! A bad record or a bad function ends its job with exit status 1, and a message that says what and where.

use std::fs;

use weir_tests::{Listener, json_lines, root};

use crate::rig::{SAVING, Shell, send};

fn input(level: i64) -> String {
    format!("id,ts,vc\na,1,5\nb,2,6\nb,3,{level}\na,4,7\n")
}

/// What a failure on the third record of [`input`] must name.
#[track_caller]
fn check(module: &str, export: &str, level: i64, flags: &str, texts: &[&str]) {
    let shell = Shell::with_function(module, export, &input(level));
    let place = ["step `main`", "key:    \"b\"", &format!("\"vc\":{level}}}"), "in.csv, line 4"];
    let ended = shell.weir(&format!("run job.toml -p 2 -o out {flags}")).exits(1, &place).exits(1, texts);
    assert!(!ended.stderr.contains(['\x1b', '\0']), "{:?}", ended.stderr);
}

/// The number of the line in a guest's source that has this text.
fn line_of(file: &str, text: &str) -> usize {
    let source = fs::read_to_string(root().join("tests/guests/cases").join(file)).unwrap();
    source.lines().position(|line| line.contains(text)).unwrap() + 1
}

#[test]
fn a_record_that_does_not_decode_is_named() {
    let timed = "--set source.input.event-time.field=at";
    for (file, content, flags, texts) in [
        ("in.csv", "id,ts,vc\n\"a\nb\",1,5\nb,2,high\n", "", &["in.csv, line 4", "`vc`", "high"][..]),
        ("in.csv", "id,ts,vc\na,1,5\nb,2\n", "", &["in.csv, line 3", "b,2"]),
        (
            "in.jsonl",
            "{\"id\":\"a\",\"ts\":1,\"vc\":5}\n{\"id\":\"a\",\"ts\":1,\"vc\":[7]}\n",
            "",
            &["line 2", "`vc`", "[7]"],
        ),
        ("in.csv", "id,ts,vc,at\na,1,5,1\nb,2,6,\n", timed, &["line 3", "`at`", "no timestamp", "missing"]),
        ("in.csv", "id,ts,vc,at\na,1,5,soon\n", timed, &["line 2", "`at`", "no timestamp", "soon"]),
        ("in.csv", "id,ts,vc,at\na,1,5,9223372036854775807\n", timed, &["line 2", "9223372036854775807"]),
    ] {
        let shell = Shell::with_function("$cases", "Tally", "");
        shell.write(file, content);
        shell
            .weir(&format!("run job.toml -i {file} {flags}"))
            .exits(1, texts)
            .exits(1, &["step `input`", "dead-letter"]);
    }
}

#[test]
fn a_panic_and_an_error_in_rust_are_named() {
    let place = format!("src/failing.rs:{}", line_of("src/failing.rs", "is absurd"));
    check("$cases", "Picky", -1, "", &["a level of -1 is absurd", &place]);
    check("$cases", "Picky", -2, "", &["a level of -2 is refused"]);
}

#[test]
fn an_exception_in_python_is_named() {
    let place = format!("cases.py\", line {}", line_of("python/cases.py", "is absurd"));
    check("$python", "Picky", -1, "", &["ValueError: a level of -1 is absurd", &place]);
    check("$python", "Picky", -2, "", &["sum", "1180591620717411303424"]);
}

#[test]
fn the_sandbox_holds_for_python() {
    check("$python", "Picky", -3, "--set limits.call-time=500ms", &["`call-time`"]);
    check("$python", "Picky", -4, "", &["`call-time`"]);
    check("$python", "Picky", -5, "--set limits.memory=64MiB", &["memory"]);

    let shell = Shell::with_job(
        "source.input.uri = 'in.txt'
         function.main = { module = '$python', export = 'outside', from = 'input' }
         sink.output = { from = 'main', uri = '-', format = 'text' }",
    );
    shell.write("in.txt", shell.join("job.toml").to_str().unwrap());
    assert_eq!(shell.stdout("run job.toml"), "file denied\nsocket denied\n");
}

#[test]
fn a_python_project_that_cannot_be_built_is_named_in_pythons_terms() {
    for (source, texts) in [
        ("import weir\n\ndef broken(:\n", &["main.py", "line 3", "SyntaxError"][..]),
        ("import weir\nimport not_there\n", &["main.py", "line 2", "No module named 'not_there'"]),
        (
            "import dataclasses, weir\n@dataclasses.dataclass\nclass Row:\n    level: complex\n\
             @weir.export\ndef same(row: Row) -> Row:\n    return row\n",
            &["level", "complex"],
        ),
    ] {
        let shell = Shell::default();
        shell.stdout("new demo --language python");
        shell.write("demo/main.py", source);
        shell.weir("run demo").exits(1, texts);
    }
}

#[test]
fn a_hostile_function_meets_the_limit_that_the_job_file_sets() {
    for (export, limit, text) in [
        ("loop", "call-time=100ms", "`call-time`"),
        ("sleep", "call-time=100ms", "`call-time`"),
        ("log-flood", "call-time=100ms", "`call-time`"),
        ("memory", "memory=16MiB", "`memory`"),
        ("recursion", "stack=256KiB", "`stack`"),
        ("output-flood", "output=1MiB", "`output`"),
        ("state-flood", "state-writes=10KiB", "`state-writes`"),
        ("timer-flood", "timers=100", "`timers`"),
        ("handle-flood", "handles=100", "`handles`"),
        ("huge-length", "record=1KiB", "schema"),
        ("bad-slot", "record=1KiB", "slot"),
        ("exit", "record=1KiB", "exited"),
        ("error", "record=1KiB", "good"),
    ] {
        check("$hostile", export, 9, &format!("--set function.main.config.at=9 --set limits.{limit}"), &[text]);
    }
}

#[test]
fn a_loop_in_any_other_call_ends_the_job() {
    for (export, code) in [
        ("loop-in-initialize", 2),
        ("loop-in-snapshot", 1),
        ("loop-in-finish", 1),
        ("loop-in-timer", 1),
        ("loop-in-complete", 1),
    ] {
        let shell = Shell::with_function("$hostile", export, &input(9));
        shell.weir("run job.toml --set limits.call-time=100ms").exits(code, &["main", "`call-time`"]);
    }
    let shell = Shell::with_job(
        "function.main = { module = '$hostile', export = 'loop-in-pull' }\nsink.output = { from = 'main', uri = '-' }",
    );
    shell
        .weir("run job.toml --set limits.call-time=100ms --set restart.strategy=none")
        .exits(1, &["main", "`call-time`"]);
}

#[test]
fn a_function_sees_no_world_outside_and_its_prints_are_logged() {
    let shell = Shell::with_function("$hostile", "outside", "id,vc\na,0\n");
    assert_eq!(crate::rig::numbers(&shell.records("run job.toml"), "sum"), [0; 4]);
    let run = shell.weir("run job.toml --set function.main.export=print").success();
    let line = run.stderr.lines().find(|line| line.contains("unfinished")).expect(&run.stderr);
    assert!(line.contains("main") && line.contains('0') && !run.stderr.contains('\x1b'), "{:?}", run.stderr);
    assert_eq!(json_lines(&run.stdout).len(), 1);
}

#[test]
fn a_record_that_always_fails_uses_up_the_restarts_and_is_shown() {
    for (strategy, delays) in
        [("none", &[][..]), ("fixed-delay", &["10ms"; 3]), ("exponential", &["10ms", "20ms", "40ms"])]
    {
        let shell = Shell::with_function("$cases", "Picky", &input(-1));
        let flags = format!("--set restart.strategy={strategy} --set restart.delay=10ms --report report.json");
        let run = shell.weir(&format!("run job.toml -o out {flags}")).exits(1, &["absurd", "in.csv, line 4"]);
        let waits = run.stderr.split("restarting from the last checkpoint in ").skip(1);
        assert_eq!(waits.map(|rest| rest.split(' ').next().unwrap()).collect::<Vec<_>>(), delays);
        assert_eq!((&shell.report()["restarts"], shell.output("out").as_str()), (&delays.len().into(), ""));
    }
}

#[test]
fn the_count_of_restarts_starts_again_after_a_checkpoint() {
    // A socket is not read again, so each bad record fails the job once.
    let start = |shell: &Shell, listener: &Listener, flags: &str| {
        let restart = "--set restart.strategy=fixed-delay --set restart.attempts=1 --set restart.delay=10ms";
        shell.spawn(&format!("run job.toml -i {} --set source.input.format=csv {restart} {flags}", listener.uri()))
    };
    let (shell, listener) = (Shell::with_function("$cases", "Picky", ""), Listener::default());
    let mut job = start(&shell, &listener, SAVING);
    for key in ["a", "b", "c"] {
        let mut socket = listener.accept();
        send(&mut socket, &format!("id,ts,vc\n{key},0,1\n"));
        shell.until_saved(&mut job, "it has run well", |saved| saved.iter().any(|line| line["key"] == key));
        send(&mut socket, &format!("{key},0,-2\n"));
        job.until("it restarts", |job| job.stderr().contains(&format!("key:    \"{key}\"")));
    }
    drop(listener.accept());
    job.wait().exits(0, &["3 restarts"]);

    let job = start(&shell, &listener, "--set checkpoint.interval=1h");
    let _sockets = ["a", "b"].map(|key| {
        let mut socket = listener.accept();
        send(&mut socket, &format!("id,ts,vc\n{key},0,-2\n"));
        socket
    });
    job.wait().exits(1, &["attempt 1 of 1", "key:    \"b\""]);
}
