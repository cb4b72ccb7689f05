//! What snapshots write and restores read, and the faults around them.

use std::sync::atomic::Ordering::Relaxed;

use weir_state::{StateError, StateId, StateKind, Store};

use crate::guest::{self, Edit, blobs, call, int, names, read, text, write};
use crate::rig::{Backend, Disk, at, entries, owner, save, scope, size, spec};

fn open(store: &mut Store) -> StateId {
    store.open(spec("sum", StateKind::Value, "i64")).unwrap()
}

/// A store in which each of `count` keys has the value 1.
fn filled(backend: &Backend, count: usize) -> (Store, StateId) {
    let mut store = backend.store();
    let id = open(&mut store);
    names(0..count).chunks(1000).for_each(|names| write(&mut store, 0, id, names, Edit::Set(int(1))));
    (store, id)
}

#[test]
fn a_snapshot_writes_only_what_changed() {
    for backend in Backend::large() {
        let ((mut store, id), disk) = (filled(&backend, 10_000), Disk::default());
        let list = store.open(spec("offsets", StateKind::EvenList, "i64")).unwrap();
        let store_list = |store: &mut Store| {
            call(store, 0, &[""; 0], |store, _| store.store_operator(list, &blobs([&int(7)])).unwrap())
        };
        store_list(&mut store);
        let first = save(&mut store, 0, &disk);
        let full = disk.take_written();

        store_list(&mut store);
        assert_eq!(read(&mut store, 1, id, "key-1"), Some(int(1)));
        assert_eq!(save(&mut store, 1, &disk), first);
        assert_eq!(disk.take_written(), 0);

        let mut saved = first;
        for round in 0..40 {
            write(&mut store, 0, id, &names(round * 100..round * 100 + 100), Edit::Set(int(2)));
            saved = save(&mut store, 2, &disk);
            disk.retain(std::slice::from_ref(&saved));
            assert!(saved.files().len() <= 17);
        }
        assert!(disk.take_written() / 40 < full / 20);
        let mut restored = backend.restore_one(&saved, &disk);
        let found = call(&mut restored, 0, &names(0..10_000), |store, keys| guest::values(store, id, keys));
        assert!(
            found.into_iter().enumerate().all(|(key, cell)| cell.unwrap().row == int(if key < 4000 { 2 } else { 1 }))
        );
    }
}

#[test]
fn a_chain_follows_the_size_of_the_state() {
    for backend in Backend::large() {
        let ((mut store, id), disk) = (filled(&backend, 1000), Disk::default());
        let full = size(&save(&mut store, 0, &disk));
        for round in 0..10 {
            write(&mut store, 0, id, &names(0..700), Edit::Set(int(round)));
            assert!(size(&save(&mut store, 0, &disk)) < full * 3);
        }
        write(&mut store, 0, id, &names(0..1000), Edit::Clear);
        assert_eq!(size(&save(&mut store, 0, &disk)), 0);
    }
}

#[test]
fn a_change_to_a_large_collection_writes_only_that() {
    for backend in Backend::large() {
        let (mut store, disk) = (backend.store(), Disk::default());
        let list = store.open(spec("list", StateKind::List, "i64")).unwrap();
        let map = store.open(spec("map", StateKind::Map, "i64")).unwrap();
        let mut add = |numbers: std::ops::Range<i64>| {
            call(&mut store, 0, &["key"], |store, keys| {
                for number in numbers {
                    store.apply(list, keys, &Edit::Add(int(number)).bytes(0)).unwrap();
                    store.apply(map, keys, &Edit::Put(text(&number.to_string()), int(number)).bytes(0)).unwrap();
                }
            });
            save(&mut store, 0, &disk)
        };
        add(0..20_000);
        disk.take_written();
        let saved = add(20_000..20_001);
        assert!(disk.take_written() < 100);
        let mut restored = backend.restore_one(&saved, &disk);
        let items = call(&mut restored, 0, &["key"], |store, keys| guest::list(store, list, keys, 0));
        assert!(items.into_iter().map(|cell| cell.row).eq((0..20_001).map(int)));
        assert_eq!(
            call(&mut restored, 0, &["key"], |store, keys| guest::map(store, map, keys, 0, u32::MAX)).len(),
            20_001
        );
    }
}

#[test]
fn a_snapshot_is_not_changed_by_calls_beside_its_writer() {
    for backend in Backend::large() {
        let ((mut store, id), disk) = (filled(&backend, 20_000), Disk::default());
        let snapshot = store.freeze(at(0)).unwrap();
        assert!(matches!(store.freeze(at(0)), Err(StateError::Misuse(_))));
        let first = std::thread::scope(|threads| {
            let writer = threads.spawn(|| snapshot.write(&disk).unwrap());
            for (round, names) in names(0..20_000).rchunks(1000).enumerate() {
                write(&mut store, 0, id, names, if round == 7 { Edit::Set(int(2)) } else { Edit::Clear });
            }
            writer.join().unwrap()
        });
        store.sweep(at(0)).unwrap();
        for (saved, count, value) in [(first, 20_000, 1), (save(&mut store, 0, &disk), 1000, 2)] {
            let mut restored = backend.restore_one(&saved, &disk);
            let found = call(&mut restored, 0, &names(0..20_000), |store, keys| guest::values(store, id, keys));
            assert_eq!(found.into_iter().flatten().map(|cell| cell.row).collect::<Vec<_>>(), vec![int(value); count]);
        }
    }
}

#[test]
fn numbers_written_after_a_freeze_go_into_the_next_snapshot() {
    for backend in Backend::large() {
        let ((mut store, id), disk, names) = (filled(&backend, 10_000), Disk::default(), names(0..10_000));
        let snapshot = store.freeze(at(0)).unwrap();
        (2..4).for_each(|value| write(&mut store, 0, id, &names, Edit::Set(int(value))));
        for (saved, value) in [(snapshot.write(&disk).unwrap(), 1), (save(&mut store, 0, &disk), 3)] {
            let found =
                call(&mut backend.restore_one(&saved, &disk), 0, &names, |store, keys| guest::values(store, id, keys));
            assert!(found.into_iter().all(|cell| cell.unwrap().row == int(value)));
        }
    }
}

#[test]
fn a_subtask_reads_only_what_it_will_own() {
    let (backend, disk) = (Backend::memory(), Disk::default());
    let saved = [save(&mut filled(&backend, 5000).0, 0, &disk)];
    Store::restore(&backend.resources, scope(1, 4), &saved, &disk).unwrap();
    assert!(disk.take_read() < size(&saved[0]) * 3 / 10);
}

#[test]
fn an_empty_store_touches_no_file() {
    for backend in Backend::all() {
        let (mut store, disk) = (backend.store(), Disk::default());
        open(&mut store);
        let saved = save(&mut store, 0, &disk);
        assert_eq!(backend.restore_one(&saved, &disk).size_bytes(), 0);
        assert_eq!((disk.take_written(), disk.take_read()), (0, 0));
        assert_eq!(std::fs::read_dir(backend.scratch.path()).unwrap().count(), 0);
    }
}

#[test]
fn nothing_relies_on_a_snapshot_that_was_abandoned() {
    for (backend, fails) in Backend::all().iter().flat_map(|backend| [(backend, false), (backend, true)]) {
        let ((mut store, id), disk) = (filled(backend, 50), Disk::default());
        save(&mut store, 0, &disk);
        write(&mut store, 0, id, &["key-1"], Edit::Set(int(2)));
        let abandoned = store.freeze(at(0)).unwrap();
        if fails {
            disk.is_full.store(true, Relaxed);
            assert!(matches!(abandoned.write(&disk), Err(StateError::Io(_))));
            disk.is_full.store(false, Relaxed);
        } else {
            drop(abandoned);
        }
        let mut restored = backend.restore_one(&save(&mut store, 0, &disk), &disk);
        assert_eq!(["key-1", "key-2"].map(|key| read(&mut restored, 0, id, key)), [Some(int(2)), Some(int(1))]);
    }
}

/// Each run is restored from the last, and only some of them touch the state.
#[test]
fn restored_state_lasts_whether_or_not_it_is_touched() {
    for backend in Backend::all() {
        let ((mut store, id), disk) = (filled(&backend, 50), Disk::default());
        let mut saved = save(&mut store, 0, &disk);
        for run in 0..6 {
            let (mut store, touches) = (backend.restore_one(&saved, &disk), run % 3 == 2);
            if touches {
                write(&mut store, 0, id, &[format!("new-{run}")], Edit::Set(int(1)));
            }
            let next = save(&mut store, 0, &disk);
            assert_eq!(next == saved, !touches);
            saved = next;
            disk.retain(std::slice::from_ref(&saved));
        }
        assert_eq!(entries(&[saved], &disk).len(), 52);
    }
}

#[test]
fn a_job_does_not_build_on_a_savepoint() {
    for backend in Backend::all() {
        let (savepoint, disk) = (Disk::default(), Disk::default());
        let (mut store, _) = filled(&backend, 50);
        let list = store.open(spec("offsets", StateKind::EvenList, "i64")).unwrap();
        call(&mut store, 0, &[""; 0], |store, _| store.add_operator(list, &int(1)).unwrap());
        let mut restored = backend.restore_one(&save(&mut store, 0, &savepoint), &savepoint.foreign());
        assert_eq!(entries(&[save(&mut restored, 0, &disk)], &disk).len(), 51);
    }
}

#[test]
fn two_steps_may_use_one_state_name() {
    for backend in Backend::all() {
        let ((mut first, id), (mut second, other)) = (filled(&backend, 200), filled(&backend, 100));
        write(&mut second, 0, other, &names(0..100), Edit::Set(int(2)));
        assert_eq!(["key-1", "key-150"].map(|key| read(&mut first, 0, id, key)), [Some(int(1)), Some(int(1))]);
        assert_eq!(["key-1", "key-150"].map(|key| read(&mut second, 0, other, key)), [Some(int(2)), None]);
    }
}

#[test]
fn deleted_keys_do_not_come_back_after_scaling_in() {
    for backend in Backend::all() {
        let ((mut store, id), disk) = (filled(&backend, 60), Disk::default());
        let mut wide = backend.restore(&[save(&mut store, 0, &disk)], &disk, 3);
        wide.iter_mut().for_each(|store| drop(save(store, 0, &disk)));
        names(0..20).iter().for_each(|key| write(&mut wide[owner(key, 3)], 0, id, &[key], Edit::Clear));
        let saved: Vec<_> = wide.iter_mut().map(|store| save(store, 0, &disk)).collect();
        let found = call(&mut backend.restore(&saved, &disk, 1)[0], 0, &names(0..60), |store, keys| {
            guest::values(store, id, keys)
        });
        assert!(found.iter().enumerate().all(|(key, cell)| cell.is_some() == (key >= 20)));
    }
}

#[test]
fn empty_keys_and_values_and_prefixes_stay_apart() {
    let names = ["", "\0", "a", "a\0", "a\u{1}", "ab"];
    for backend in Backend::all() {
        let (mut store, disk) = (backend.store(), Disk::default());
        let ids = [StateKind::Value, StateKind::List, StateKind::Map].map(|kind| {
            let spec = spec(&kind.to_string(), kind, "()");
            let map_key = spec.map_key.as_ref().map(|_| "()".parse().unwrap());
            store.open(weir_state::StateSpec { map_key, ..spec }).unwrap()
        });
        for (id, edit) in ids.into_iter().zip([Edit::Set(vec![]), Edit::Add(vec![]), Edit::Put(vec![], vec![])]) {
            write(&mut store, 0, id, &names, edit);
            write(&mut store, 0, id, &["a"], Edit::Clear);
        }
        for store in &mut [backend.restore_one(&save(&mut store, 0, &disk), &disk), store] {
            for name in names {
                let counts = call(store, 0, &[name], |store, keys| {
                    let value = guest::value(store, ids[0], keys, 0).into_iter().count();
                    [value, guest::list(store, ids[1], keys, 0).len(), guest::map(store, ids[2], keys, 0, 9).len()]
                });
                assert_eq!(counts, [usize::from(name != "a"); 3], "{name:?}");
            }
        }
    }
}

#[test]
fn a_rollback_undoes_operator_state() {
    let mut store = Backend::memory().store();
    let list = store.open(spec("list", StateKind::UnionList, "i64")).unwrap();
    let map = store.open(spec("rules", StateKind::Broadcast, "i64")).unwrap();
    let (keys, put) = (guest::keys(&[""; 0]), |key, number| Edit::Put(text(key), int(number)).bytes(0));
    store.add_operator(list, &int(1)).unwrap();
    store.apply(map, &keys, &[put("b", 2), put("a", 1)].concat()).unwrap();
    store.commit(&keys).unwrap();

    store.begin(at(0));
    store.add_operator(list, &int(2)).unwrap();
    store.store_operator(list, &blobs([&int(3)])).unwrap();
    store.add_operator(list, &int(4)).unwrap();
    let edits = [put("a", 5), Edit::Remove(text("b")).bytes(0), Edit::Clear.bytes(0), put("c", 6)];
    store.apply(map, &keys, &edits.concat()).unwrap();
    assert_eq!([list, map].map(|id| guest::operator(&store, id)), [[int(3), int(4)], [text("c"), int(6)]]);
    assert!(matches!(store.freeze(at(0)), Err(StateError::Misuse(_))));
    store.rollback();
    assert_eq!(
        [list, map].map(|id| guest::operator(&store, id)),
        [vec![int(1)], vec![text("a"), int(1), text("b"), int(2)]]
    );
}

#[cfg(feature = "rocksdb")]
#[test]
fn rocksdb_leaves_no_file_behind() {
    let backend = Backend::rocksdb("rocksdb", 0);
    let folders = || std::fs::read_dir(backend.scratch.path()).unwrap().count();
    let (store, _) = filled(&backend, 10);
    assert_eq!(folders(), 1);
    drop(store);
    assert_eq!(folders(), 0);
}
