//! A tenant that takes too much fails alone, beside another whose output stays exact.

use weir_tests::{Client, Server, eventually};

use crate::sums::{Sums, hostile};

/// Runs `misbehave` as the tenant `eve`, while another tenant's job is at work.
fn beside_a_good_job(config: &str, quotas: &str, misbehave: impl FnOnce(&Server, &Client, &mut Sums)) {
    let server = Server::with_config(config);
    let (ann, eve) = (server.tenant("ann", ""), server.tenant("eve", quotas));
    let (mut good, mut bad) = (Sums::of_tenant(&server.folder, "ann"), Sums::of_tenant(&server.folder, "eve"));
    ann.ok("submit sums.toml -p 2 --set checkpoint.interval=500ms");
    good.feed_during(&server.folder, || misbehave(&server, &eve, &mut bad));
    good.feed(&server.folder, 10).check(&server.folder);
    assert_eq!(ann.json("status sums")["restarts"], 0);
}

#[track_caller]
fn assert_fails(client: &Client, job: &str, message: &str) {
    let failure = client.until(job, "failed")["failure"]["message"].to_string();
    assert!(failure.contains(message), "{job}: {failure}");
}

#[test]
fn hostile_guests_fail_alone() {
    beside_a_good_job("", "", |server, eve, sums| {
        let limits =
            ["memory=32MiB", "output=1MiB", "state-writes=64KiB", "timers=1000"].map(|it| format!("--set limits.{it}"));
        let submit = |export: &str| {
            let time = if ["loop", "sleep", "loop-in-initialize"].contains(&export) { "200ms" } else { "10s" };
            let limits = format!("{} --set limits.call-time={time}", limits.join(" "));
            eve.run(&format!("submit sums.toml {} {limits} --set restart.attempts=1", hostile(export)))
        };
        let cases = [
            ("loop", "call-time"),
            ("sleep", "call-time"),
            ("memory", "memory"),
            ("recursion", "stack"),
            ("output-flood", "output"),
            ("state-flood", "state-writes"),
            ("timer-flood", "timers"),
            ("handle-flood", "handles"),
            ("bad-slot", "slot"),
            ("huge-length", "main"),
        ];
        cases.iter().for_each(|(export, _)| drop(submit(export).success()));
        sums.feed(&server.folder, 1);
        submit("loop-in-initialize").exits(2, &["call-time"]);
        cases.iter().for_each(|(export, message)| assert_fails(eve, export, message));

        for (wasm, message) in [(&b"\x7fELF\x02\x01\x01\0"[..], "not a WebAssembly"), (b"\0asm\x0d\0\x01\0", "weir")] {
            server.folder.write("odd.wasm", wasm);
            eve.run("submit sums.toml --set function.main.module=odd.wasm").exits(2, &[message]);
        }
    });
}

#[test]
fn a_job_past_a_quota_is_refused_with_its_name() {
    let quotas = "--quota jobs=2 --quota parallelism=4 --quota memory=1GiB --quota state=1MB";
    beside_a_good_job("", quotas, |server, eve, _| {
        let small = "--set limits.memory=64MiB";
        eve.run(&format!("submit sums.toml -p 5 {small}")).exits(1, &["quota `parallelism`"]);
        eve.run("submit sums.toml --set state.max-size=2MB").exits(1, &["quota `state`"]);
        eve.ok("submit sums.toml -p 3");
        eve.run("submit sums.toml --set name=b -o b --set state.backend=rocksdb").exits(1, &["quota `memory`"]);
        eve.ok("submit sums.toml --set name=b -o b");
        eve.run("submit sums.toml --set name=c -o c").exits(1, &["quota `jobs`"]);
        eve.run("rescale b 2").exits(1, &["quota `parallelism`"]);
        eve.run(&format!("update sums.toml -p 4 {small}")).exits(1, &["quota `parallelism`"]);
        eve.ok("stop b");
        eve.ok("rescale sums 4");
        eve.run("start b").exits(1, &["quota `parallelism`"]);
        server.ok("tenant set eve --quota parallelism=default --quota memory=2GiB");
        eve.ok("start b");
    });
}

#[test]
fn a_job_that_grows_past_a_quota_fails_alone() {
    beside_a_good_job("", "--quota state=200KB --quota disk=6MB --quota log=2KB", |server, eve, sums| {
        let folder = &server.folder;
        ["quiet", "keys"].iter().for_each(|name| _ = folder.write(&format!("data/tenants/eve/{name}.csv"), "id,vc\n"));
        eve.ok("submit sums.toml --set name=quiet -i quiet.csv -o quiet");

        eve.ok("submit sums.toml --set name=keys -i keys.csv -o keys");
        folder.append("data/tenants/eve/keys.csv", String::from_iter((0..20_000).map(|key| format!("{key},1\n"))));
        assert_fails(eve, "keys", "past its quota of 200000 ");

        eve.ok("submit sums.toml --set name=chatty -o -");
        sums.feed(folder, 100);
        let log =
            eventually("a notice", || Some(eve.ok("logs chatty").stdout).filter(|log| log.contains("quota `log`")));
        assert!(log.lines().count() < 50, "{log}");
        eve.ok("delete chatty");

        eve.ok("submit sums.toml");
        eventually("the disk to fill", || {
            folder.append(&sums.input(), format!("{},1\n", "k".repeat(1000)).repeat(50));
            (eve.json("status sums")["phase"] == "failed").then_some(())
        });
        assert_fails(eve, "sums", "quota `disk`");
        eve.run("start sums").exits(1, &["quota `disk`"]);
        assert_eq!(eve.json("status quiet")["phase"], "running");
    });
}

#[test]
fn a_tenant_with_no_job_running_cannot_pass_its_disk_quota_by_savepoints() {
    let server = Server::start();
    let eve = server.tenant("eve", "--quota disk=6MB");
    let mut sums = Sums::of_tenant(&server.folder, "eve");
    eve.ok("submit sums.toml");
    sums.feed(&server.folder, 100).check(&server.folder);
    eve.ok("stop sums");
    eve.ok("savepoint sums first");
    server.folder.write("data/tenants/eve/first/more", vec![0; 6_000_000]);
    eve.run("savepoint sums second").exits(1, &["quota `disk`"]);
}

#[test]
fn a_module_that_is_too_costly_to_compile_is_refused() {
    for (limit, message) in
        [("compile-time = '1ms'", "`compile-time`"), ("compile-memory = '4MiB'", "`compile-memory`")]
    {
        let server = Server::with_config(&format!("[modules]\n{limit}\n"));
        Sums::new(&server.folder);
        server.run("submit sums.toml").exits(2, &[message]);
        assert_eq!(server.json("jobs"), serde_json::json!([]));
        assert!(!server.folder.join("data/modules").exists());
    }
}

#[test]
fn a_tenant_with_many_jobs_gets_no_more_cpu_than_one_with_few() {
    let cores = std::thread::available_parallelism().unwrap().get().min(16);
    let server = Server::with_config("[limits]\ncall-time = '1h'\n[quotas]\nparallelism = 999\nmemory = '1TiB'\n");
    for (name, jobs) in [("few", 1), ("many", 6)] {
        let tenant = server.tenant(name, "");
        Sums::of_tenant(&server.folder, name);
        for job in 0..jobs {
            tenant.ok(&format!("submit sums.toml {} -p {cores} --set name=j{job} -o j{job}", hostile("loop")));
        }
    }
    // Every subtask gets a record, and spins on it.
    for name in ["few", "many"] {
        let keys = String::from_iter((0..1000).map(|key| format!("{key},1\n")));
        server.folder.append(&format!("data/tenants/{name}/in.csv"), keys);
    }
    let used_after = |least: [u64; 2]| {
        eventually("the CPU to be used", || {
            let tenants: serde_json::Value = server.request("GET", "/v1/tenants", "").1.parse().unwrap();
            let used = [1, 2].map(|at| tenants[at]["usage"]["cpu_millis"].as_u64().unwrap());
            (used[0] > least[0] && used[1] > least[1]).then_some(used)
        })
    };
    let start = used_after([300, 300]);
    let end = used_after([start[0] + 1500, start[1]]);
    // With no sharing it would be six times as much.
    assert!(end[1] - start[1] < 2 * (end[0] - start[0]), "from {start:?} to {end:?}");
}
