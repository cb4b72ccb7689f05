//! The server's limits on tenants and jobs, each at it and past it.

use std::fs::File;
use std::time::Instant;

use serde_json::Value;
use weir_tests::{Server, eventually};

use crate::sums::Sums;

#[test]
fn a_tenant_may_have_a_quota_of_a_million_and_a_thousand_grants() {
    let server = Server::start();
    server.tenant("ann", "--quota jobs=1000000");
    server.run("tenant set ann --quota jobs=1000001").exits(2, &["from 0 to 1000000"]);

    let grants: Vec<String> = (0..1000).map(|number| format!("--allow env:SECRET_{number}")).collect();
    server.ok(&format!("tenant set ann {}", grants.join(" ")));
    server.run("tenant set ann --allow env:ONE_MORE").exits(2, &["1000 grants"]);
    assert_eq!(server.json("tenant set ann")["allowed"].as_array().unwrap().len(), 1000);
}

#[test]
fn a_tenant_s_job_has_a_least_interval_and_a_largest_record() {
    let server = Server::start();
    let ann = server.tenant("ann", "");
    Sums::of_tenant(&server.folder, "ann");
    ann.run("submit sums.toml --set checkpoint.interval=9ms").exits(1, &["at least 10ms"]);
    ann.run("submit sums.toml --set source.input.max-record=16777217").exits(1, &["may lower `max-record`"]);
    ann.ok("submit sums.toml --set checkpoint.interval=10ms --set source.input.max-record=16777216");
}

#[test]
fn a_version_may_be_tried_for_five_minutes() {
    let server = Server::start();
    Sums::new(&server.folder);
    server.ok("submit sums.toml");
    // On a stopped job, a period that is allowed meets the next refusal at once.
    server.ok("stop sums");
    server.run("update sums.toml --try --for 300s").exits(1, &["not running"]);
    server.run("update sums.toml --try --for 300001ms").exits(2, &["at most 300s"]);
}

#[test]
fn ten_versions_of_a_job_are_kept() {
    let server = Server::start();
    Sums::new(&server.folder);
    server.ok("submit sums.toml");
    server.ok("stop sums");
    let update = |offset: u64| server.ok(&format!("update sums.toml --set function.main.config.offset={offset}"));
    let kept = || -> Vec<u64> {
        let status = server.json("status sums");
        status["versions"].as_array().unwrap().iter().map(|version| version["number"].as_u64().unwrap()).collect()
    };
    for offset in 2..=10 {
        update(offset);
    }
    assert_eq!(kept(), Vec::from_iter(1..=10_u64));
    update(11);
    assert_eq!(kept(), Vec::from_iter(2..=11_u64));
}

#[test]
fn a_status_has_the_last_100_checkpoints() {
    let server = Server::start();
    let mut sums = Sums::new(&server.folder);
    server.ok("submit sums.toml --set checkpoint.interval=1ms");
    let status = eventually("more than 100 checkpoints", || {
        sums.feed(&server.folder, 1);
        Some(server.json("status sums")).filter(|status| status["checkpoint_count"].as_u64().unwrap() > 100)
    });
    let checkpoints = status["checkpoints"].as_array().unwrap();
    assert_eq!(checkpoints.len(), 100);
    assert!(checkpoints[99]["id"].as_u64().unwrap() > 100);
}

#[test]
fn a_line_of_a_log_is_cut_after_8192_characters() {
    let server = Server::start();
    let mut sums = Sums::new(&server.folder);
    let around = r#"{"id":"","sum":1}"#.len();
    let input = [8192, 8193].map(|length: usize| sums.line(&"k".repeat(length - around), 1)).concat();
    server.folder.append(&sums.input(), input);
    server.ok("submit sums.toml -o -");
    let logged = eventually("both records", || {
        let page: Value = server.request("GET", "/v1/jobs/sums/logs", "").1.parse().unwrap();
        let records = page["lines"].as_array().unwrap().iter().filter(|line| line["origin"] == "output");
        let records: Vec<String> = records.map(|line| line["message"].as_str().unwrap().to_owned()).collect();
        (records.len() == 2).then_some(records)
    });
    let (at, past) = sums.expected.split_once('\n').unwrap();
    assert!(logged.contains(&at.to_owned()) && logged.contains(&format!("{}…", &past[..8192])), "{logged:?}");
}

#[test]
fn a_history_gains_a_sample_a_second() {
    let server = Server::start();
    Sums::new(&server.folder);
    let began = Instant::now();
    server.ok("submit sums.toml");
    let times = eventually("four samples", || {
        let history: Value = server.request("GET", "/v1/jobs/sums/history", "").1.parse().unwrap();
        let times = history.as_array().unwrap().iter().map(|sample| sample["time"].as_i64().unwrap());
        Some(Vec::from_iter(times)).filter(|times| times.len() >= 4)
    });
    assert!(times.is_sorted() && began.elapsed().as_secs() >= times.len() as u64 - 1, "{times:?}");
}

#[test]
fn a_tenant_may_have_128_subtasks_32_gib_of_memory_and_4_gib_of_state() {
    let server = Server::start();
    let ann = server.tenant("ann", "");
    Sums::of_tenant(&server.folder, "ann");
    let submit = |state: u64| ann.run(&format!("submit sums.toml --set key-groups=256 --set state.max-size={state}"));
    submit((4 << 30) + 1).exits(1, &["4294967297 B is past the tenant's quota `state` of 4294967296 B"]);
    submit(4 << 30).success();

    // A stopped job is held to the quotas too, and makes no instances. Each would count for 256 MiB.
    ann.ok("stop sums");
    ann.ok("rescale sums 128");
    ann.run("rescale sums 129").exits(1, &["129 is past the tenant's quota `parallelism` of 128"]);
    server.ok("tenant set ann --quota parallelism=129");
    ann.run("rescale sums 129").exits(1, &["quota `memory` of 32.0 GiB"]);
    assert_eq!(ann.json("status sums")["parallelism"], 128);
    server.ok(&format!("tenant set ann --quota memory={}", (32_u64 << 30) - 1));
    ann.run("start sums").exits(1, &["34359738368 B is past the tenant's quota `memory` of 34359738367 B"]);
}

#[test]
fn a_tenant_may_fill_16_gib_of_disk() {
    let server = Server::start();
    let ann = server.tenant("ann", "");
    File::create(server.folder.join("data/tenants/ann/sparse")).unwrap().set_len((16 << 30) - 1000).unwrap();
    // An upload for which there is room meets the next refusal.
    for (bytes, status, message) in [(1000, 400, "SHA-256"), (1001, 403, "quota `disk` of 17179869184 B")] {
        let reply = ann.request("PUT", "/v1/modules/00", vec![0; bytes]);
        assert!(reply.0 == status && reply.1.contains(message), "{reply:?}");
    }
}

#[test]
fn a_line_that_fits_the_log_quota_is_kept_and_one_a_byte_longer_is_dropped() {
    let server = Server::start();
    let id = "é".repeat(5000);
    let cost = r#"{"id":"","sum":1}"#.len() + id.len() + 100;
    for (name, quota, is_kept) in [("ann", cost, true), ("bob", cost - 1, false)] {
        let tenant = server.tenant(name, &format!("--quota log={quota}"));
        let mut sums = Sums::of_tenant(&server.folder, name);
        server.folder.append(&sums.input(), sums.line(&id, 1));
        tenant.ok("submit sums.toml -o -");
        let found = eventually("the record or a notice", || {
            let log = tenant.request("GET", "/v1/jobs/sums/logs", "").1;
            Some((log.contains(&id), log.contains("quota `log`"))).filter(|found| found.0 || found.1)
        });
        assert_eq!(found, (is_kept, !is_kept), "{name}");
    }
}
