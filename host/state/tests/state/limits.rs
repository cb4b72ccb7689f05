//! The bounds on items, states, types, files and memory, each at it and past it. Those on a call are in `misuse`.

use weir_state::{Result, StateKind, Store, StoreLimits};

use crate::guest::{self, Edit, int, keys, names, read, text, write};
use crate::rig::{Backend, Disk, at, save, spec};

#[track_caller]
fn assert_says<T>(result: Result<T>, expected: &str) {
    let message = result.map(drop).unwrap_err().to_string();
    assert!(message.contains(expected), "expected `{expected}` in: {message}");
}

fn restored(backend: &Backend, store: &mut Store) -> Store {
    let disk = Disk::default();
    backend.restore_one(&save(store, 0, &disk), &disk)
}

#[test]
fn every_kind_of_item_may_be_as_large_as_a_row() {
    type Make = fn(guest::Row) -> Edit;
    let cases: [(StateKind, Make); 6] = [
        (StateKind::Value, Edit::Set),
        (StateKind::List, Edit::Add),
        (StateKind::Map, |row| Edit::Put(row, text(""))),
        (StateKind::Map, |row| Edit::Put(text(""), row)),
        (StateKind::Broadcast, |row| Edit::Put(row, text(""))),
        (StateKind::Broadcast, |row| Edit::Put(text(""), row)),
    ];
    for (kind, make) in cases {
        let mut store = Backend::memory().store();
        store.set_limits(StoreLimits { item_bytes: 16 << 20, ..StoreLimits::default() });
        let id = store.open(spec("large", kind, "string")).unwrap();
        let edit = |bytes: usize| make(text(&"x".repeat(bytes - 8)));
        write(&mut store, 0, id, &["key"], edit(16 << 20));
        assert!(store.size_bytes() >= 16 << 20, "{kind}");
        store.begin(at(0));
        let refused = store.apply(id, &keys(&["key"]), &edit((16 << 20) + 1).bytes(0));
        assert_says(refused, "16777217 bytes is over the limit of 16777216; raise `record`");
    }
}

#[test]
fn dropped_states_count_among_the_4096_until_a_restore() {
    let backend = Backend::memory();
    let mut store = backend.store();
    let list = |number: usize| spec(&number.to_string(), StateKind::EvenList, "i64");
    (0..4096).for_each(|number| assert!(store.open(list(number)).is_ok()));
    store.begin_claims();
    store.open(list(0)).unwrap();
    store.drop_unclaimed().unwrap();
    assert_eq!(store.specs().len(), 1);
    assert_says(store.open(list(4096)), "at most 4096 states");
    restored(&backend, &mut store).open(list(4096)).unwrap();
}

#[test]
fn a_state_may_have_1000_types_until_a_restore() {
    let backend = Backend::memory();
    let mut store = backend.store();
    let version = |number: usize| spec("changing", StateKind::Value, ["{a: i64}", "{a: i64, b: i64 = 1}"][number % 2]);
    let id = store.open(version(0)).unwrap();
    write(&mut store, 0, id, &["key"], Edit::Set(int(7)));
    (1..1000).for_each(|number| assert_eq!(store.open(version(number)).unwrap(), id));
    assert_says(store.open(version(1000)), "1000 types since the job started; stop and start the job");
    assert_eq!(read(&mut store, 0, id, "key"), Some([int(7), int(1)].concat()));

    let mut store = restored(&backend, &mut store);
    let id = store.open(version(1000)).unwrap();
    assert_eq!(read(&mut store, 0, id, "key"), Some(int(7)));
}

#[test]
fn past_16_keyed_files_the_newest_are_folded_into_one() {
    let (backend, disk) = (Backend::memory(), Disk::default());
    let mut store = backend.store();
    let id = store.open(spec("sum", StateKind::Value, "i64")).unwrap();
    write(&mut store, 0, id, &names(0..10_000), Edit::Set(int(1)));
    let mut saved = vec![save(&mut store, 0, &disk)];
    for name in names(10..26) {
        write(&mut store, 0, id, &[name], Edit::Set(int(2)));
        saved.push(save(&mut store, 0, &disk));
    }
    let counts: Vec<usize> = saved.iter().map(|saved| saved.files().len()).collect();
    assert_eq!(counts, (1..=16).chain([2]).collect::<Vec<_>>());
    assert_eq!(saved[16].files()[0], saved[0].files()[0]);

    disk.retain(&saved[16..]);
    let mut store = backend.restore_one(&saved[16], &disk);
    for (number, name) in names(0..30).iter().enumerate() {
        assert_eq!(read(&mut store, 0, id, name), Some(int(if (10..26).contains(&number) { 2 } else { 1 })));
    }
}

#[cfg(feature = "rocksdb")]
#[test]
fn keys_that_do_not_fit_256_mib_go_to_disk_and_come_back() {
    let backend = Backend::rocksdb("rocksdb", 256 << 20);
    let has_database = || std::fs::read_dir(backend.scratch.path()).unwrap().count() > 0;
    let mut store = backend.store();
    let id = store.open(spec("large", StateKind::Value, "string")).unwrap();
    // Sixteen values come to 1 MiB, and to next to nothing once RocksDB has packed them.
    let value = |name: &str| text(&(name.to_owned() + &"x".repeat((64 << 10) - 8 - name.len())));
    let names = names(0..16 * 300);
    for (index, name) in names.iter().enumerate() {
        // Keys get 45% of the budget, which is 115 MiB. The rest is for RocksDB's cache and buffers.
        if index == 16 * 110 || index == 16 * 116 {
            assert_eq!(has_database(), index == 16 * 116);
        }
        write(&mut store, 0, id, &[name], Edit::Set(value(name)));
    }
    assert!(store.size_bytes() <= 256 << 20, "{}", store.size_bytes());
    for name in &names {
        assert!(read(&mut store, 0, id, name) == Some(value(name)), "{name}");
    }
}

#[cfg(feature = "rocksdb")]
#[test]
fn a_list_that_is_larger_than_the_budget_is_read_whole() {
    let backend = Backend::rocksdb("rocksdb", 1 << 20);
    let mut store = backend.store();
    let id = store.open(spec("long", StateKind::List, "string")).unwrap();
    let items: Vec<_> = (0..64).map(|number| text(&format!("{number:04}").repeat(16 << 10))).collect();
    items.iter().for_each(|item| write(&mut store, 0, id, &["key"], Edit::Add(item.clone())));
    assert!(std::fs::read_dir(backend.scratch.path()).unwrap().count() > 0);
    let found = guest::call(&mut store, 0, &["key"], |store, keys| guest::list(store, id, keys, 0));
    assert!(found.into_iter().map(|cell| cell.row).eq(items));
}
