//! Clean-up, clocks and changes of TTL. What a read does is in `conformance`.

use weir_schema::Now;
use weir_state::{Clock, StateKind, rewrite};

use crate::guest::{self, Edit, int, names, read, text, write};
use crate::rig::{Backend, Disk, at, entries, save, size, spec, with_ttl};

fn kinds() -> [(StateKind, Edit); 5] {
    [
        (StateKind::Value, Edit::Set(int(1))),
        (StateKind::Reducing, Edit::Set(int(1))),
        (StateKind::Aggregating, Edit::Set(int(1))),
        (StateKind::List, Edit::Add(int(1))),
        (StateKind::Map, Edit::Put(text("a"), int(1))),
    ]
}

#[test]
fn the_sweep_leaves_no_shell() {
    for (kind, edit) in kinds() {
        let (mut store, disk) = (Backend::memory().store(), Disk::default());
        let id = store.open(with_ttl(spec("state", kind, "i64"), 10, Clock::Processing)).unwrap();
        write(&mut store, 0, id, &names(0..3000), edit.clone());
        write(&mut store, 5, id, &names(0..10), edit);
        save(&mut store, 5, &disk);
        let full = store.size_bytes();
        store.sweep(at(9)).unwrap();
        assert_eq!(store.size_bytes(), full);
        (0..4).for_each(|_| store.sweep(at(10)).unwrap());
        assert!((1..full / 100).contains(&store.size_bytes()), "{kind}");
        (0..4).for_each(|_| store.sweep(at(15)).unwrap());
        assert_eq!((store.size_bytes(), size(&save(&mut store, 15, &disk))), (0, 0), "{kind}");
    }
}

#[test]
fn full_snapshots_and_savepoints_leave_expired_items_out() {
    for (backend, (kind, edit)) in Backend::all().iter().flat_map(|backend| kinds().map(|kind| (backend, kind))) {
        let (mut store, disk, savepoint) = (backend.store(), Disk::default(), Disk::default());
        let id = store.open(with_ttl(spec("state", kind, "i64"), 10, Clock::Event)).unwrap();
        write(&mut store, 0, id, &["gone"], edit.clone());
        write(&mut store, 5, id, &["kept"], edit);
        let saved = [save(&mut store, 10, &disk)];
        assert!(!disk.bytes(saved[0].files()[0]).windows(4).any(|bytes| bytes == b"gone"), "{kind}");
        assert_eq!(entries(&saved, &disk).len(), 1);
        // No key has changed, and yet the snapshot must tell that this one has expired.
        let saved = [save(&mut store, 15, &disk)];
        assert_eq!(size(&rewrite(&saved, &disk, &savepoint).unwrap()[0]), 0, "{kind}");
        assert_eq!(save(&mut store, 99, &disk), saved[0]);
    }
}

#[test]
fn checkpoints_level_off_when_keys_never_repeat() {
    for backend in Backend::large() {
        let (mut store, disk) = (backend.store(), Disk::default());
        let id = store.open(with_ttl(spec("state", StateKind::Value, "i64"), 5, Clock::Event)).unwrap();
        let sizes: Vec<_> = (0..40)
            .map(|round| {
                write(&mut store, round as i64, id, &names(round * 500..round * 500 + 500), Edit::Set(int(1)));
                store.sweep(at(round as i64)).unwrap();
                size(&save(&mut store, round as i64, &disk))
            })
            .collect();
        assert!(sizes.iter().all(|&size| size < sizes[0] * 15), "{sizes:?}");
    }
}

/// Each round writes a megabyte that does not compress, and that only compaction can remove. RocksDB holds writes
/// back when compaction falls behind, so this needs no waiting.
#[cfg(feature = "rocksdb")]
#[test]
fn compaction_removes_expired_items() {
    use rand::prelude::*;
    for kind in [StateKind::Value, StateKind::List] {
        let backend = Backend::rocksdb("rocksdb", 0);
        let mut store = backend.store();
        let id = store.open(with_ttl(spec("state", kind, "bytes"), 1, Clock::Event)).unwrap();
        let mut row = [int(50_000), vec![0; 50_000]].concat();
        StdRng::seed_from_u64(0).fill(&mut row[8..]);
        let edit = if kind == StateKind::List { Edit::Add(row) } else { Edit::Set(row) };
        let has_shrunk = (0..400).any(|round| {
            let names: Vec<_> = (0..20).map(|key| format!("{key}-{round}")).collect();
            write(&mut store, round, id, &names, edit.clone());
            store.sweep(at(round)).unwrap();
            round >= 20 && store.size_bytes() < round as u64 * 500_000
        });
        assert!(has_shrunk, "{kind}");
    }
}

#[test]
fn a_ttl_can_be_turned_on_changed_and_turned_off() {
    for backend in Backend::all() {
        let (mut store, disk, plain) = (backend.store(), Disk::default(), spec("state", StateKind::Value, "i64"));
        let id = store.open(plain.clone()).unwrap();
        write(&mut store, 0, id, &["old"], Edit::Set(int(1)));
        store.begin(at(100));
        store.open(with_ttl(plain.clone(), 10, Clock::Processing)).unwrap();
        write(&mut store, 105, id, &["new"], Edit::Set(int(1)));
        let mut store = backend.restore_one(&save(&mut store, 105, &disk), &disk);
        let mut check = |spec, time, expected: [bool; 2]| {
            store.begin(at(time));
            store.open(spec).unwrap();
            assert_eq!(["old", "new"].map(|key| read(&mut store, time, id, key).is_some()), expected, "at {time}");
        };
        check(with_ttl(plain.clone(), 10, Clock::Processing), 109, [true, true]);
        check(with_ttl(plain.clone(), 20, Clock::Processing), 119, [true, true]);
        check(with_ttl(plain.clone(), 20, Clock::Processing), 120, [false, true]);
        check(with_ttl(plain.clone(), 20, Clock::Event), 121, [true, true]);
        check(with_ttl(plain.clone(), 20, Clock::Event), 140, [true, true]);
        check(plain, 1000, [true, true]);
    }
}

/// Also at the two watermarks that are no time.
#[test]
fn event_time_ttl_at_the_ends_of_time() {
    const MIN: i64 = i64::MIN;
    const MAX: i64 = i64::MAX;
    // The TTL, the watermark of the write, and then watermarks with whether the value is there.
    type Case = (u64, i64, &'static [(i64, bool)]);
    let cases: [Case; 6] = [
        (10, -15, &[(-6, true), (-5, false)]),
        (10, MIN, &[(MIN, true), (1000, true), (1009, true), (1010, false)]),
        (10, 0, &[(MAX, true), (10, false)]),
        (10, MAX - 5, &[(MAX - 1, true)]),
        (u64::MAX, MIN + 1, &[(MAX - 1, true)]),
        (u64::MAX - 2, MIN + 1, &[(MAX - 2, true), (MAX - 1, false)]),
    ];
    for (backend, (millis, written, reads)) in
        Backend::all().iter().flat_map(|backend| cases.map(|case| (backend, case)))
    {
        let (mut store, keys) = (backend.store(), guest::keys(&["key"]));
        let id = store.open(with_ttl(spec("state", StateKind::Value, "i64"), millis, Clock::Event)).unwrap();
        write(&mut store, written, id, &["key"], Edit::Set(int(1)));
        for &(watermark, expected) in reads {
            store.sweep(Now { watermark, processing_time: 0 }).unwrap();
            assert_eq!(guest::value(&mut store, id, &keys, 0).is_some(), expected, "{millis} {written} {watermark}");
        }
    }
}
