//! The cap on memory and time that the tests run under.

use std::process::Command;

use weir_tests::{Ended, Process, root};

/// Runs Python code two processes down. The output ends only when every one of them has.
fn capped(cap: &str, code: &str) -> Ended {
    let mut command = Command::new(root().join("scripts/capped.py"));
    command.args(cap.split(' ')).args(["sh", "-c", "python3 -c \"$0\"; exit $?", code]);
    Process::start(&mut command).wait()
}

#[test]
fn a_program_ends_at_its_cap_and_is_otherwise_left_alone() {
    let hoard = "import time; held = b'x' * (200 << 20)";
    capped("--memory 100", &format!("{hoard}; time.sleep(9999)")).exits(1, &["past the cap of 100 MiB"]);
    capped("--memory 100", hoard).exits(1, &["past the cap of 100 MiB"]);
    capped("--seconds 1", "import time; time.sleep(9999)").exits(1, &["past the cap of 1 s"]);
    capped("--memory 300", &format!("{hoard}; exit(7)")).exits(7, &[]);
}
